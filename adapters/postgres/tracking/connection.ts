import type { EventEmitter } from 'node:events'

/** Idle, in a transaction, or in one that has failed. */
export type Status = 'I' | 'T' | 'E'

/** What tracking uses of a `pg.Client`. docs/internals/architecture.md lists the parts that are not public. */
export interface PgClient {
  readonly host?: string
  readonly port?: number
  readonly database?: string
  readonly readyForQuery?: boolean
  readonly connection: EventEmitter & { readonly parsedStatements?: Record<string, string> }
  readonly connectionParameters?: { readonly query_timeout?: number | false }
  getTransactionStatus?(): Status | null
}

export type Method = (this: unknown, ...args: unknown[]) => unknown

/** One call of `client.query`. */
export interface Call {
  /** Undefined if it could not be found. */
  readonly text: string | undefined
  /** Returns the parameters, or none if the caller has changed them since. */
  parameters(): readonly unknown[]
  /** True if it asks for rows as arrays with parsers of its own, as Prisma does. */
  readonly isRaw: boolean
}

export interface Result {
  readonly command?: string | null
  readonly rowCount?: number | null
  readonly rows?: readonly unknown[]
}

/** How a call ended. A status is undefined if the server has not told it. */
export interface Outcome {
  readonly failure: { readonly error: unknown } | undefined
  /** One for each statement, where they are known. */
  readonly results: readonly Result[]
  readonly before: Status | undefined
  readonly after: Status | undefined
}

/** The state of one client's connection, as the server reports it. */
export class Connection {
  /** How many calls have not ended. */
  calls = 0
  #previous: Status | undefined
  #current: Status | undefined
  #held: Promise<unknown> | undefined
  #whenReady: (() => void)[] = []

  constructor(
    readonly client: PgClient,
    /** The client's own `query`, which tracking does not see. */
    private readonly query: Method,
  ) {
    this.#current = client.getTransactionStatus?.() ?? undefined
    // This must run before pg's own listener, which ends the call.
    client.connection.prependListener('readyForQuery', ({ status }: { status: Status }) => {
      this.#previous = this.#current
      this.#current = status
      if (this.#whenReady.length > 0) for (const listener of this.#whenReady.splice(0)) listener()
    })
  }

  get status(): Status | undefined {
    return this.#current
  }

  /** True if a query sent now would run at once, and outside any transaction of the app's. */
  get isIdle(): boolean {
    return this.calls === 0 && this.#current === 'I' && this.client.readyForQuery === true
  }

  /** Call this when a call ends. pg reports a failure before the server says that it is ready. */
  outcomeOf(failure: Outcome['failure'], result: unknown): Outcome {
    if (failure) return { failure, results: [], before: this.#current, after: undefined }
    const given = result || []
    const results = (Array.isArray(given) ? given : [given]) as Result[]
    return { failure, results, before: this.#previous, after: this.#current }
  }

  onceReady(listener: () => void): void {
    this.#whenReady.push(listener)
  }

  /** Sends a query of our own, and gives its last value as text whatever parsers the app has set. */
  ask(text: string, timeout: number, callback: (error: unknown, value?: string) => void): void {
    const config = {
      text,
      rowMode: 'array',
      types: { getTypeParser: () => String },
      query_timeout: timeout,
    }
    this.query.call(this.client, config, (error: unknown, results?: { rows: string[][] }[]) =>
      callback(error, results?.at(-1)?.rows[0]?.[0]),
    )
  }

  /** Calls `deliver` once `waits` have settled. Calls still end in the order that pg gave them. */
  hold(waits: readonly Promise<unknown>[], deliver: () => void): void {
    if (waits.length === 0 && !this.#held) return deliver()
    const held = Promise.allSettled([this.#held, ...waits]).then(() => {
      if (this.#held === held) this.#held = undefined
      try {
        deliver()
      } catch (error) {
        // This is what pg does with an error from a callback.
        process.nextTick(() => {
          throw error
        })
      }
    })
    this.#held = held
  }
}
