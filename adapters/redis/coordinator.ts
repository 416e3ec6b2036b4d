import { randomBytes } from 'node:crypto'
import type { Position } from '../../src/entry/codec.js'
import {
  type AppendResult,
  type Coordinator,
  type InvalidationRecord,
  type Listener,
  MARKER_SLACK_MS,
  type Message,
  type Renewal,
  type UnlockNotice,
  type ValidityCheck,
} from '../../src/fleet/coordinator.js'
import { parseMessage, parseRecord } from '../../src/fleet/messages.js'
import type { Connection } from '../../src/telemetry/health.js'
import { systemClock } from '../../src/time/system-clock.js'
import type { Commands } from './commands.js'
import type { Keys } from './keys.js'
import {
  APPEND,
  CHECK,
  LEAVE,
  LOCK,
  MEMBERS,
  RENEW,
  type Script,
  TRACK,
  UNLOCK,
} from './scripts.js'
import { Subscriber } from './subscriber.js'

/** A client with the `stringNumbers` option returns numbers as strings. */
type Numeric = number | string

export class RedisCoordinator implements Coordinator {
  readonly clock = systemClock
  readonly reach = 'network'
  #member = ''
  #listener: Listener | undefined
  #subscriber: Subscriber | undefined
  /**
   * How many connections have been lost, and how many of those losses a script has been told about.
   */
  #losses = 0
  #toldLosses = 0
  #socket: object | undefined

  constructor(
    private readonly commands: Commands,
    private readonly keys: Keys,
    readonly lease: number,
    readonly queueLimit: number,
  ) {}

  get connection(): Connection {
    const { state } = this.commands
    if (state !== 'ready') return state
    const states = { connecting: 'connecting', listening: 'ready', lost: 'not-listening' } as const
    return states[this.#subscriber?.state ?? 'connecting']
  }

  join(member: string, listener: Listener): void {
    const { commands, keys } = this
    this.#member = member
    this.#listener = listener
    commands.on('close', () => this.#losses++)
    // A Cluster client does not emit `close` when only one of its nodes fails.
    for (const event of ['-node', 'node error'] as const)
      commands.on(event, () => commands.state === 'ready' && this.#losses++)
    commands.on('ready', () => listener.connected())
    this.#subscriber = new Subscriber(commands.client, [keys.channel, keys.channelOf(member)], {
      subscribed: () => listener.connected(),
      failed: (error) => {
        commands.trouble ??= error
        listener.failed('subscribe', error)
      },
      message(text) {
        try {
          listener.heard(parseMessage(text))
        } catch (error) {
          listener.failed('decode', error)
        }
      },
    })
  }

  async renew(known: Position | undefined): Promise<Renewal> {
    type Reply = [string, Numeric, Numeric, string[]]
    const args = [known?.epoch ?? '', known?.counter ?? 0]
    const [epoch, counter, time, texts] = await this.#inEpoch<Reply>(RENEW, [], args)
    this.#subscriber?.expectMessage()
    let lines: InvalidationRecord[] | undefined
    try {
      lines = texts.map(parseRecord)
    } catch (error) {
      this.#listener?.failed('decode', error)
    }
    return { position: { epoch, counter: Number(counter) }, lines, time: Number(time) }
  }

  async append(line: InvalidationRecord): Promise<AppendResult> {
    type Reply = [string, Numeric, Numeric, Numeric, string[]]
    const strength = line.soft ? 'soft' : 'hard'
    const kind = line.all ? 'all' : line.patterns.length > 0 ? 'pattern' : strength
    const args = [JSON.stringify(line), kind, line.at]
    const [epoch, counter, now, quiet, flat] = await this.#inEpoch<Reply>(APPEND, line.tags, args)
    const leases = flat.flatMap((member, at) =>
      at % 2 === 0 && member !== this.#member
        ? [[member, Number(flat[at + 1]) - Number(now)] as const]
        : [],
    )
    return { position: { epoch, counter: Number(counter) }, leases, quiet: Number(quiet) }
  }

  async track(tags: readonly string[], ttlMs: number): Promise<Position | undefined> {
    const keys = this.keys.withMarkers(tags)
    const ttl = ttlMs + MARKER_SLACK_MS
    const [epoch, counter] = await this.commands.run<[string?, Numeric?]>(TRACK, keys, [ttl])
    return epoch === undefined ? undefined : { epoch, counter: Number(counter) }
  }

  async check(tags: readonly string[], { epoch, counter }: Position): Promise<ValidityCheck> {
    const keys = this.keys.withMarkers(tags)
    const [softened, ...lines] = await this.commands.run<string[]>(CHECK, keys, [epoch, counter])
    const softenedAt = softened ? Number(softened) : undefined
    return { valid: softened !== undefined, softenedAt, patterns: lines.map(parseRecord) }
  }

  lock(name: string, owner: string, ttlMs: number): Promise<string> {
    return this.commands.run(LOCK, [this.keys.lock(name)], [owner, ttlMs])
  }

  async unlock(name: string, owner: string, report: UnlockNotice): Promise<void> {
    const message = JSON.stringify({ kind: 'unlocked', name, ...report } satisfies Message)
    await this.commands.run(UNLOCK, [this.keys.lock(name)], [owner, this.keys.channel, message])
  }

  async tell(message: Message, member?: string): Promise<void> {
    const channel = member === undefined ? this.keys.channel : this.keys.channelOf(member)
    await this.commands.send((client) => client.publish(channel, JSON.stringify(message)))
  }

  async leave(): Promise<void> {
    const { fixed, channel } = this.keys
    const message = JSON.stringify({ kind: 'left', from: this.#member } satisfies Message)
    await this.commands.run(LEAVE, [fixed[1]], [this.#member, channel, message])
  }

  async members(): Promise<string[]> {
    return this.commands.run<string[]>(MEMBERS, [this.keys.fixed[1]], [])
  }

  reconnect(): void {
    this.commands.reconnect()
  }

  close(): void {
    this.#subscriber?.close()
    this.#subscriber = undefined
  }

  /** Runs a script that starts a new epoch if the old one cannot be trusted. */
  async #inEpoch<T>(script: Script, tags: readonly string[], args: Numeric[]): Promise<T> {
    const { keys, commands } = this
    if (this.#socket && this.#socket !== commands.socket) this.#losses++
    this.#socket = commands.socket
    const losses = this.#losses
    const reconnected = losses > this.#toldLosses
    const random = randomBytes(6).toString('base64url')
    const common = [this.#member, keys.channel, this.lease, random, Number(reconnected)]
    const reply = await commands.run<T>(script, keys.withMarkers(tags), [...common, ...args])
    this.#toldLosses = Math.max(this.#toldLosses, losses)
    return reply
  }
}
