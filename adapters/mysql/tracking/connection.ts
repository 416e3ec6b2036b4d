import { errorMonitor } from 'node:events'
import type { KnownSchemas, News } from '../../../src/sql/catalog/facts.js'
import { Deliveries } from '../../../src/sql/deliveries.js'
import type { Link, Status } from '../../../src/sql/driver.js'
import { systemClock } from '../../../src/time/system-clock.js'
import type { Row } from '../catalog/facts.js'
import type { Mode } from '../statements/scan.js'
import { type Client, type Command, isClosed, startTimeout, stopTimeout } from './internals.js'
import {
  askApart,
  askForNews,
  CATALOG_MS,
  type Driver,
  type Greeting,
  GREETING,
  greetingIn,
  question,
} from './questions.js'
import { AUTOCOMMIT, NO_BACKSLASH_ESCAPES, Response, statusIn } from './response.js'
import { Turn } from './turn.js'

/** What one connection is known to be like, from the server's answers. */
export class Connection {
  readonly deliveries: Deliveries
  /** Its present session. A reset or a change of user begins another. */
  link: SessionLink
  status: Status | undefined
  /** Undefined until the server has answered, and if it would not. */
  greeting: Greeting | undefined
  /** The next query has to follow a new greeting, since the last one may no longer hold. */
  needsGreeting = true
  /** The next transaction, or the open one, was told to read what is not committed. */
  isDirtyOnce = false
  /** The next transaction was given some setting, which a query of ours on a table would use up. */
  isPrimed = false
  /** True while a call is being queued that would not notice our queries ahead of it. */
  hasGap = false
  /** Whether its role has a limit on connections. Undefined until this session has been asked. */
  isLimited: boolean | undefined
  /** For each call that has not ended, what ends it if the connection is lost. */
  readonly calls = new Set<() => void>()
  /** Each is called once, when the next call ends. */
  readonly whenEnded: (() => void)[] = []
  /** How many of our own queries have not been answered. */
  questions = 0
  #flags = AUTOCOMMIT
  #mode: Mode | undefined
  #greeted: Promise<unknown> | undefined
  #isListening = false
  /** The app's command that would have been sent by now, were it not for our queries. */
  #delayed: Command | undefined
  #whenSent: (() => void) | undefined
  /** The sessions that a queued reset will end. */
  readonly #ending = new Set<SessionLink>()

  constructor(
    readonly client: Client,
    private readonly driver: Driver,
  ) {
    this.deliveries = new Deliveries(client, () => false)
    this.link = new SessionLink(this)
  }

  /** The same object for as long as it stays the same. */
  get mode(): Mode {
    const { hasAnsiQuotes, version, isMariaDb = false } = this.greeting ?? {}
    const hasEscapes = (this.#flags & NO_BACKSLASH_ESCAPES) === 0
    return (this.#mode ??= { hasAnsiQuotes, hasEscapes, version, isMariaDb })
  }

  /** Call this with the status of each result. */
  heard(flags: number): void {
    if ((flags ^ this.#flags) & NO_BACKSLASH_ESCAPES) this.#mode = undefined
    this.#flags = flags
    this.status = statusIn(flags)
  }

  /** An error has no status. With autocommit off, its statement may have begun a transaction. */
  heardError(): void {
    if ((this.#flags & AUTOCOMMIT) === 0) this.status = 'open'
  }

  /** mysql2 tells a query that has no callback nothing of a lost connection. */
  listen(): void {
    if (this.#isListening) return
    this.#isListening = true
    const lose = () => {
      for (const end of this.calls) end()
    }
    this.client.on(errorMonitor, lose)
    this.client.stream.once('close', () => {
      lose()
      for (const link of [...this.#ending, this.link]) link.close()
    })
  }

  /** For when a reset or a change of user is queued. Either rolls back, and forgets all settings. */
  renew(command: Command): void {
    const { link } = this
    this.link = new SessionLink(this)
    this.needsGreeting = true
    this.isLimited = undefined
    this.#ending.add(link)
    command.once('end', () => this.#ending.delete(link) && link.close())
  }

  /** Queues a question about the session, whose answer is then known before that of the next query. */
  greet(): void {
    this.needsGreeting = false
    this.link.isGreeted = true
    this.#greeted = new Promise<void>((resolve) => {
      this.#send(GREETING, (rows) => {
        this.greeting = rows && greetingIn(rows)
        this.isLimited = this.greeting?.isLimited ?? false
        this.#mode = undefined
        resolve()
      })
    })
  }

  /** Assumes the worst of the session's settings, until the next greeting is answered. */
  doubtGreeting(): void {
    const worst = { hasAnsiQuotes: undefined, readsUncommitted: true, cutsResults: true }
    this.greeting &&= { ...this.greeting, ...worst }
    this.#mode = undefined
  }

  /** Without our queries ahead of it, its time would be running and its parameters would have been read. */
  delay(command: Command): void {
    this.#delayed = command
    startTimeout(command)
    if (Array.isArray(command.parameters)) command.parameters = command.parameters.slice()
  }

  /** Call this when a command of the app's has been written to the socket. */
  sent(command: Command): void {
    if (command !== this.#delayed) return
    this.#delayed = undefined
    this.#whenSent?.()
  }

  /** Runs mysql2's `close`, but leaves the socket open until a command that we delayed is sent. */
  close(close: () => unknown): unknown {
    if (!this.#delayed) return close()
    const { stream } = this.client
    const own = Object.getOwnPropertyDescriptor(stream, 'end')
    stream.end = () => (this.#whenSent = () => stream.end())
    try {
      return close()
    } finally {
      if (own) Object.defineProperty(stream, 'end', own)
      else Reflect.deleteProperty(stream, 'end')
    }
  }

  async name(): Promise<string> {
    await this.#greeted
    if (!this.greeting) throw new Error('the server did not say which one it is')
    return this.greeting.name
  }

  async news(known: KnownSchemas): Promise<News> {
    const isAhead = this.isLimited !== false
    const hasEnded = isAhead && new Promise<void>((resolve) => this.whenEnded.push(resolve))
    const own = isAhead && (await this.#askAhead(known))
    if (own) return own
    try {
      const news = await askApart(this.driver, this.client.config, known)
      if (news.database === (await this.name().catch(() => news.database))) return news
      throw new Error('a second connection led to another server')
    } catch (cause) {
      // The call that this read was begun for has to end first.
      await hasEnded
      // A full server or a load balancer leaves only this one, between two transactions.
      return askForNews((sql) => this.#askBetween(sql, cause), known)
    }
  }

  /** Gives nothing if the session turns out to be one that has to be left alone, or that can be. */
  async #askAhead(known: KnownSchemas): Promise<News | undefined> {
    const turn = new Turn(this.driver, this.client, (flags) => this.heard(flags))
    const isOpen = () => this.status === 'open'
    let cancel: (() => void) | undefined
    this.questions++
    try {
      if (!greetingIn(await turn.ask(GREETING)).isLimited || isOpen()) return undefined
      // The server is answering, so the time that the catalog takes must not fail the app's query.
      const delayed = this.#delayed
      if (delayed) stopTimeout(delayed)
      cancel = delayed && systemClock.after(CATALOG_MS, () => startTimeout(delayed))
      return await askForNews(turn.ask, known).finally(
        // With autocommit off, our queries may have begun a transaction.
        () => isOpen() && turn.ask('ROLLBACK AND NO CHAIN NO RELEASE'),
      )
    } finally {
      cancel?.()
      await turn.end()
      this.questions--
    }
  }

  #askBetween(sql: string, cause: unknown): Promise<Row[]> {
    const isFree = this.calls.size === 0 && this.status === 'idle' && this.#flags & AUTOCOMMIT
    return new Promise((resolve, reject) => {
      const fail = () =>
        reject(new Error('neither this connection nor a second one could be used', { cause }))
      if (isFree) this.#send(sql, (rows) => (rows ? resolve(rows) : fail()))
      else fail()
    })
  }

  /** `answered` is called before mysql2 goes on to any later query's answer. */
  #send(sql: string, answered: (rows: Row[] | undefined) => void): void {
    const { client, driver } = this
    const isGreeting = sql === GREETING
    if (isClosed(client)) return answered(undefined)
    let isAnswered = false
    const answer = (rows: Row[] | undefined) => {
      if (isAnswered) return
      isAnswered = true
      this.questions--
      answered(rows)
    }
    const command: Command = question(driver, client, sql, (error, rows) =>
      answer(error ? undefined : rows),
    )
    const response = new Response(false, true)
    const execute = command.execute.bind(command)
    command.execute = (packet, own) => {
      if (packet && response.take(packet) && response.flags !== undefined) {
        this.heard(response.flags)
        if (isGreeting) answer(response.texts)
      }
      return execute(packet, own)
    }
    this.questions++
    driver.send(client, command)
  }
}

/** One session of a connection. */
export class SessionLink implements Link {
  readonly asksAside = true
  /** The name is asked ahead of the app's first query, so it can be had at any time. */
  readonly isIdle = true
  isGreeted = false
  readonly #whenClosed: (() => void)[] = []

  constructor(private readonly connection: Connection) {}

  get address(): string {
    const { host, port, socketPath, user } = this.connection.client.config
    return JSON.stringify([socketPath ?? host, port, user])
  }

  get login(): string {
    const { user, database } = this.connection.client.config
    return `${user}\0${database}`
  }

  get status(): Status | undefined {
    return this.connection.status
  }

  /** A second connection could take the app's last one, so a role with a limit lends its own. */
  get asksAhead(): boolean {
    return this.connection.isLimited !== false && this.connection.hasGap
  }

  get defersCatalog(): boolean {
    return this.connection.isLimited !== false && !this.connection.hasGap
  }

  askName(): Promise<string> {
    return this.connection.name()
  }

  askCatalog(known: KnownSchemas): Promise<News> {
    return this.connection.news(known)
  }

  askCatalogApart(): undefined {
    return undefined
  }

  onceClosed(listener: () => void): void {
    this.#whenClosed.push(listener)
  }

  close(): void {
    for (const listener of this.#whenClosed.splice(0)) listener()
  }
}
