export type Argument = string | number | Buffer
export type Command = readonly [name: string, ...args: Argument[]]

export interface Watcher {
  /** A socket has opened, and its handshake begins. */
  opening?(): void
  ready(): void
  /** A connection, or an attempt to make one, has ended. */
  lost(): void
  failed(error: unknown): void
}

/** What herdless needs of a Redis client, whichever library made it. */
export interface Client {
  readonly isReady: boolean
  readonly isCluster: boolean
  readonly keyPrefix: string
  readonly database: number
  /** The name to send for a key. Some libraries add the prefix themselves. */
  key(name: string): string
  /** Returns a function that stops watching. */
  watch(watcher: Watcher): () => void
  /** Starts to connect if it has not yet. False if that is not for herdless to do. */
  open(): boolean
  /** Sends a command to the primary that has `key`, or to any primary. */
  call(command: Command, key?: string, asBytes?: boolean): Promise<unknown>
  /** The same, for a command that only reads and replies with bytes. */
  readBytes(command: Command, key: string): Promise<Buffer | null>
  /** Writes the commands that it has collected now, if it collects any. */
  flush?(): void
  /** A way to call each primary. */
  primaries(): Promise<((command: Command) => Promise<unknown>)[]>
  /** Subscribes now, and again after each reconnection. */
  subscribe(channels: readonly string[], audience: Audience): void
  /** Another client with the same settings, which belongs to herdless. */
  duplicate(): Client
  /** This does nothing to a client that belongs to the user. */
  close(): void
}

export interface Audience {
  message(text: string): void
  subscribed(): void
  failed(error: unknown): void
}

export const retryDelay = (attempt: number) => Math.min(50 * attempt, 1000) + Math.random() * 50

/** A Redis error reply starts with its code, such as OOM. */
export const replyCode = (message: string) => /^[A-Z]{3,}(?= )/.exec(message)?.[0]

/**
 * Copies only an error's message and code. ioredis attaches the failed command's arguments, which
 * may include a password or a whole response.
 */
export function plainError(error: unknown): Error {
  const { message, code } = error as Partial<NodeJS.ErrnoException>
  const plain = new Error(
    message?.replace(/, with args beginning.*/s, '') || code || 'the connection failed',
  )
  const isLasting = /^NOPERM|unknown command|herdless needs the command/i.test(plain.message)
  return Object.assign(plain, { code: code ?? replyCode(plain.message), isLasting })
}

interface Emitter {
  on(event: string, listener: (error: unknown) => void): unknown
  off(event: string, listener: (error: unknown) => void): unknown
}

/** Adds listeners, and returns a function that removes them. */
export function listen(emitter: Emitter, listeners: Record<string, (error: unknown) => void>) {
  const pairs = Object.entries(listeners)
  for (const [event, listener] of pairs) emitter.on(event, listener)
  return () => pairs.forEach(([event, listener]) => emitter.off(event, listener))
}
