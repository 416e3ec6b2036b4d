import { digest } from '../../src/entry/digest.js'

/** The names of one namespace's keys. No text of a user's is in them, so no brace picks a slot. */
export class Keys {
  /** State, leases, log and patterns: the only keys with no expiry. */
  readonly fixed: readonly [string, string, string, string]
  readonly channel: string
  readonly #spread: string
  /** What a script reads together must share a Cluster slot. */
  readonly #together: string

  /** ioredis puts `clientPrefix` before keys by itself, but not before channels or patterns. */
  constructor(
    namespace: string,
    private readonly clientPrefix: string,
    database: number,
  ) {
    this.#spread = `herdless:${namespace}:`
    const together = (this.#together = `herdless:{${namespace}}:`)
    this.fixed = [`${together}state`, `${together}leases`, `${together}log`, `${together}patterns`]
    // All of a server's databases share its channels.
    this.channel = `${clientPrefix}${this.#spread}${database}`
  }

  entry(key: string): string {
    return `${this.#spread}e:${key}`
  }

  lock(name: string): string {
    return `${this.#spread}l:${name}`
  }

  /** The keys of a script about `tags`. */
  withMarkers(tags: readonly string[]): string[] {
    return [...this.fixed, ...tags.map((tag) => `${this.#together}m:${digest(tag).slice(0, 22)}`)]
  }

  channelOf(member: string): string {
    return `${this.channel}:${member}`
  }

  /** For SCAN. */
  get entryPattern(): string {
    return `${this.clientPrefix.replace(/[\\*?[\]]/g, '\\$&')}${this.entry('*')}`
  }

  /** The store's own key in one that SCAN gave. */
  shortOf(key: string): string {
    return key.slice(this.clientPrefix.length + this.entry('').length)
  }
}
