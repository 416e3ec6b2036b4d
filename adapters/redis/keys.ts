import { digest } from '../../src/entry/digest.js'

export const markerId = (tag: string) => digest(tag).slice(0, 22)

/**
 * Builds the Redis key names for one namespace. Cache keys and tags appear only as digests, so a
 * brace in them cannot act as a Cluster hash tag.
 */
export class Keys {
  /** The state, leases, log and patterns keys. They never expire. */
  readonly fixed: readonly [string, string, string, string]
  readonly channel: string
  readonly #spread: string
  /**
   * A prefix with a hash tag, because the keys that one script uses must be in one Cluster slot.
   */
  readonly #together: string

  /** The client adds `clientPrefix` to keys, but not to channels or SCAN patterns. */
  constructor(
    namespace: string,
    private readonly clientPrefix: string,
    database: number,
  ) {
    this.#spread = `herdless:${namespace}:`
    const together = (this.#together = `herdless:{${namespace}}:`)
    this.fixed = [`${together}state`, `${together}leases`, `${together}log`, `${together}patterns`]
    // Include the database number, because pub/sub channels are shared by all databases on a
    // server.
    this.channel = `${clientPrefix}${this.#spread}${database}`
  }

  entry(key: string): string {
    return `${this.#spread}e:${key}`
  }

  lock(name: string): string {
    return `${this.#spread}l:${name}`
  }

  /** The KEYS for a script: the fixed keys, then one marker key for each tag. */
  withMarkers(tags: readonly string[]): string[] {
    return [...this.fixed, ...tags.map((tag) => this.markerBy(markerId(tag)))]
  }

  markerBy(id: string): string {
    return `${this.#together}m:${id}`
  }

  /** Counters of different epochs cannot be compared, so each has a board of its own. */
  board(epoch: string): string {
    return `${this.#together}b:${epoch}`
  }

  get purges(): string {
    return `${this.#together}purges`
  }

  probe(name: string): string {
    return `${this.#spread}p:${name}`
  }

  channelOf(member: string): string {
    return `${this.channel}:${member}`
  }

  /** The SCAN pattern that matches all entries. */
  get entryPattern(): string {
    return `${this.clientPrefix.replace(/[\\*?[\]]/g, '\\$&')}${this.entry('*')}`
  }

  /** Strips the prefixes from a key that SCAN returned. */
  shortOf(key: string): string {
    return key.slice(this.clientPrefix.length + this.entry('').length)
  }
}
