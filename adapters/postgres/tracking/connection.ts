import type { EventEmitter } from 'node:events'
import type { KnownSchemas, News } from '../../../src/sql/catalog/facts.js'
import { Deliveries } from '../../../src/sql/deliveries.js'
import type { Link, Outcome, Result, Status } from '../../../src/sql/driver.js'
import { untraced } from '../../../src/telemetry/span.js'
import { catalogQuery, nameQuery, newsIn } from '../catalog.js'
import { failureOf, STATUSES } from '../outcomes.js'

/** What tracking uses of a `pg.Client`. docs/internals/architecture.md lists the parts that are not public. */
export interface PgClient extends EventEmitter {
  readonly host?: string
  readonly port?: number
  readonly user?: string
  readonly database?: string
  readonly readyForQuery?: boolean
  readonly connection: EventEmitter & {
    readonly parsedStatements?: Record<string, string>
    readonly stream?: { readonly remotePort?: number; destroy(): void }
  }
  readonly connectionParameters?: {
    readonly query_timeout?: number | false
    readonly options?: string
  }
  getTransactionStatus?(): string | null
  connect(): Promise<unknown>
  end(): Promise<unknown>
}

export type Method = (this: unknown, ...args: unknown[]) => unknown

interface PgResult {
  readonly command?: string | null
  readonly rowCount?: number | null
  readonly rows?: readonly unknown[]
}

/** A message of the server's, as pg's connection emits it. */
interface Message {
  readonly status?: string
  readonly message?: string
  readonly fields?: readonly unknown[]
}

/** What the server has sent for one statement, before any parser of the app's has seen it. */
interface Sent {
  names: string[] | undefined
  readonly rows: (string | null)[][]
  skipped: number
}

/** The library's own clients. */
export const unobserved = new WeakSet<object>()

const MAX_ROWS = 2000
const APART_MS = 60_000

const nothingSent = (): Sent => ({ names: undefined, rows: [], skipped: 0 })

/** The severity may be in another language, so the codes of a shutdown count too. */
function endsSession(error: Error): boolean {
  const { severity, code } = error as { severity?: string; code?: string }
  return severity === 'FATAL' || code?.startsWith('57P') === true
}

/** The state of one client's connection, as the server reports it. */
export class Connection implements Link {
  /** How many calls have not ended. */
  calls = 0
  readonly address: string
  readonly login: string
  readonly deliveries: Deliveries
  status: Status | undefined
  #previous: Status | undefined
  #whenReady: (() => void)[] = []
  #sending = nothingSent()
  #sent: Sent[] = []
  /** What was sent for the call that has just ended. */
  #finished: readonly Sent[] = []

  constructor(
    readonly client: PgClient,
    /** The client's own `query`, which tracking does not see. */
    private readonly query: Method,
  ) {
    const { host, port, user, database, connection } = client
    this.address = JSON.stringify([host, port, user, database])
    this.login = JSON.stringify([user, database, client.connectionParameters?.options])
    this.status = STATUSES[client.getTransactionStatus?.() ?? '']
    this.deliveries = new Deliveries(client, () => this.calls === 0)
    // Listeners would not do: these must run before pg's own, and Neon's client removes them all.
    const emit = connection.emit.bind(connection)
    const value = (event: string, ...args: unknown[]) => {
      this.#hear(event, args[0] as Message)
      return emit(event, ...args)
    }
    Object.defineProperty(connection, 'emit', { value, configurable: true, writable: true })
  }

  #hear(event: string, message: Message): void {
    const sending = this.#sending
    if (event === 'dataRow') {
      const row = message.fields as (string | null)[]
      if (sending.names && sending.rows.push(row) > MAX_ROWS) sending.names = undefined
    } else if (event === 'rowDescription') {
      const fields = message.fields as { name: string; format: string }[]
      const isText = fields.every(({ format }) => format === 'text')
      sending.names = isText ? fields.map(({ name }) => name) : undefined
    } else if (event === 'notice') {
      if (message.message?.endsWith(', skipping')) sending.skipped++
    } else if (event === 'commandComplete') {
      if (this.#sent.length < MAX_ROWS) this.#sent.push(sending)
      this.#sending = nothingSent()
    } else if (event === 'readyForQuery') {
      this.#previous = this.status
      this.status = STATUSES[message.status ?? '']
      this.#finished = this.calls > 0 ? this.#sent : []
      this.#sent = []
      this.#sending = nothingSent()
      if (this.#whenReady.length > 0) for (const listener of this.#whenReady.splice(0)) listener()
    }
  }

  get isIdle(): boolean {
    return this.calls === 0 && this.status === 'idle' && this.client.readyForQuery === true
  }

  /** Call this when a call ends. pg reports a failure before the server says that it is ready. */
  outcomeOf(failed: { readonly error: unknown } | undefined, result: unknown): Outcome {
    const { status } = this
    if (failed)
      return { failure: failureOf(failed.error), results: [], before: status, after: undefined }
    const given = result || []
    const all = (Array.isArray(given) ? given : [given]) as PgResult[]
    const finished = this.#finished.length === all.length ? this.#finished : []
    this.#finished = []
    const results = all.map(({ command, rowCount, rows: parsed = [] }, at): Result => {
      const { names, rows = [], skipped = 0 } = finished[at] ?? {}
      // Under pg's `rows` option, `rowCount` is only that of the last page.
      const count = typeof rowCount === 'number' ? Math.max(rowCount, parsed.length) : undefined
      const isWhole = names && rows.length === count
      return {
        count,
        isRolledBack: command === 'ROLLBACK',
        rows: isWhole ? { names, rows } : undefined,
        skipped,
      }
    })
    return { failure: undefined, results, before: this.#previous, after: status }
  }

  onceReady(listener: () => void): void {
    this.#whenReady.push(listener)
  }

  onceClosed(listener: () => void): void {
    this.client.connection.once('end', listener)
  }

  askName(ms: number): Promise<string> {
    return this.#ask(this.client, nameQuery(ms), ms)
  }

  askCatalog(known: KnownSchemas, ms: number): Promise<News> {
    return this.#ask(this.client, catalogQuery(known, ms), ms).then(newsIn)
  }

  askCatalogApart(known: KnownSchemas): Promise<News> | undefined {
    const { host, port, connection, connectionParameters } = this.client
    // A client with a stream of its own, such as a tunnel, may not be at its address at all.
    if (connection.stream?.remotePort !== port && !host?.startsWith('/')) return undefined
    const Client = this.client.constructor as new (config: object | undefined) => PgClient
    const config = Object.create(connectionParameters ?? null) as object
    const own = new Client(Object.assign(config, { connectionTimeoutMillis: APART_MS })).on(
      'error',
      () => {},
    )
    unobserved.add(own)
    return untraced(() => own.connect())
      .then(() => this.#ask(own, catalogQuery(known, APART_MS), APART_MS))
      .then(newsIn)
      .finally(() => void own.end().catch(() => {}))
  }

  /** Gives the last value of a query as text, whatever parsers the app has set. */
  #ask(client: PgClient, text: string, ms: number): Promise<string> {
    const types = { getTypeParser: () => String }
    const config = { text, rowMode: 'array', types, query_timeout: 2 * ms }
    return new Promise((resolve, reject) => {
      const answered = (error: Error | undefined, results?: { rows: string[][] }[]) => {
        if (!error) return resolve(results?.at(-1)?.rows[0]?.[0] ?? '')
        reject(error)
        // Without our query, pg would have told the app of this, and kept the client out of its pool.
        if (client === this.client && this.calls === 0 && endsSession(error))
          client.connection.emit('error', error)
      }
      untraced(() => this.query.call(client, config, answered))
    })
  }
}
