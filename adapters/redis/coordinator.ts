import { randomBytes } from 'node:crypto'
import type { Position } from '../../src/entry/codec.js'
import type { TagSet } from '../../src/entry/invalidation.js'
import { anchorOf, stemsOf } from '../../src/fleet/anchors.js'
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
import { RedisBoard } from './board.js'
import { type Commands, pause } from './commands.js'
import type { Keys } from './keys.js'
import { RedisPurges } from './purges.js'
import { unlockedMessage, validityIn } from './replies.js'
import { APPEND, CHECK, LEAVE, LOCK, MEMBERS, RENEW, TRACK, UNLOCK } from './scripts/index.js'
import { CHECKING } from './scripts/epoch.js'
import type { Script } from './scripts/script.js'
import type { RedisShortcuts } from './shortcuts.js'
import { Subscriber } from './subscriber.js'
import { moment, Witness } from './witness.js'

/** A client with the `stringNumbers` option returns numbers as strings. */
type Numeric = number | string

const CHECK_AGAIN_MS = 50

export class RedisCoordinator implements Coordinator {
  readonly clock = systemClock
  readonly reach = 'network'
  readonly board: RedisBoard
  readonly purges: RedisPurges
  #member = ''
  #listener: Listener | undefined
  #subscriber: Subscriber | undefined
  readonly #witness = new Witness()
  #publishFailed = false

  constructor(
    private readonly commands: Commands,
    private readonly keys: Keys,
    readonly lease: number,
    readonly queueLimit: number,
    readonly offlineTtl: number,
    readonly shortcuts: RedisShortcuts,
  ) {
    this.board = new RedisBoard(commands, keys, () => this.#member)
    this.purges = new RedisPurges(commands, keys)
  }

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
    commands.onReady = () => listener.connected()
    commands.onPublishFailed = (error) => {
      if (!this.#publishFailed && commands.state === 'ready') listener.failed('publish', error)
      this.#publishFailed = true
    }
    const audience = {
      subscribed: () => listener.connected(),
      failed: (error: unknown) => {
        commands.trouble ??= error as Error
        listener.failed('subscribe', error)
      },
      message: (text: string) => {
        try {
          const message = parseMessage(text)
          if (message.kind === 'line') this.#witness.heard(message.position, message.line)
          listener.heard(message)
        } catch (error) {
          listener.failed('decode', error)
        }
      },
    }
    commands.model
      .then((model) => {
        if (commands.state === 'closed') return
        this.#subscriber = new Subscriber(model, [keys.channel, keys.channelOf(member)], audience)
      })
      .catch(audience.failed)
  }

  async renew(known: Position | undefined): Promise<Renewal> {
    type Reply = [string, Numeric, Numeric, Numeric, string, string, string[]]
    const args = [known?.epoch ?? '', known?.counter ?? 0]
    const sent = moment()
    const reply = await this.#inEpoch<Reply>(RENEW, [], args)
    this.#witness.renewed(sent)
    this.shortcuts.prepare()
    const [epoch, counter, time, renewals, history, ended, texts] = reply
    this.#subscriber?.expectMessage()
    let lines: InvalidationRecord[] | undefined
    try {
      if (history !== 'lost') lines = texts.map(parseRecord)
    } catch (error) {
      this.#listener?.failed('decode', error)
    }
    const position = { epoch, counter: Number(counter) }
    this.#witness.replied(position, lines?.at(-1), Number(renewals))
    const [before = '', reach] = ended.split(' ')
    const previous = reach === undefined ? undefined : { epoch: before, counter: Number(reach) }
    return { position, lines, time: Number(time), continues: history === 'continued', previous }
  }

  async append(line: InvalidationRecord): Promise<AppendResult> {
    type Reply = [string, Numeric, Numeric, Numeric, string[]]
    const [pattern] = line.patterns
    const strength = line.soft ? 'soft' : 'hard'
    const kind = line.all ? 'all' : pattern === undefined ? strength : 'pattern'
    const args = [JSON.stringify(line), kind, line.at, anchorOf(pattern ?? '')]
    const [epoch, counter, now, quiet, flat] = await this.#inEpoch<Reply>(APPEND, line.tags, args)
    const position = { epoch, counter: Number(counter) }
    this.#witness.replied(position, line)
    const leases = flat.flatMap((member, at) =>
      at % 2 === 0 && member !== this.#member
        ? [[member, Number(flat[at + 1]) - Number(now)] as const]
        : [],
    )
    const afterJump = this.#witness.quietAfterJump(this.lease)
    return { position, leases, quiet: Math.max(Number(quiet), afterJump) }
  }

  async track(tags: readonly string[], ttlMs: number): Promise<Position | undefined> {
    const keys = this.keys.withMarkers(tags)
    const ttl = ttlMs + MARKER_SLACK_MS
    const [epoch, counter] = await this.commands.run<[string?, Numeric?]>(TRACK, keys, [ttl])
    return epoch === undefined ? undefined : { epoch, counter: Number(counter) }
  }

  async check(tagSet: TagSet, { epoch, counter }: Position): Promise<ValidityCheck> {
    const keys = this.keys.withMarkers(tagSet.tags)
    const args = [epoch, counter, stemsOf(tagSet).join('\n')]
    return validityIn(await this.commands.run<string[]>(CHECK, keys, args))
  }

  lock(name: string, owner: string, ttlMs: number): Promise<string> {
    return this.commands.run(LOCK, [this.keys.lock(name)], [owner, ttlMs])
  }

  async unlock(name: string, owner: string, notice: UnlockNotice): Promise<void> {
    const args = [owner, this.keys.channel, unlockedMessage(name, notice)]
    await this.commands.run(UNLOCK, [this.keys.lock(name)], args)
  }

  async tell(message: Message, member?: string): Promise<void> {
    const channel = member === undefined ? this.keys.channel : this.keys.channelOf(member)
    await this.commands.publish(channel, JSON.stringify(message))
  }

  async leave(): Promise<void> {
    const { fixed, channel } = this.keys
    const message = JSON.stringify({ kind: 'left', from: this.#member } satisfies Message)
    await this.commands.run(LEAVE, [fixed[1]], [this.#member, channel, message])
  }

  async members(): Promise<string[]> {
    const { commands, keys } = this
    return commands.insist(() => commands.run<string[]>(MEMBERS, [keys.fixed[1]], []))
  }

  reconnect(): void {
    this.commands.reconnect()
    this.#subscriber?.reconnect()
  }

  close(): void {
    this.#subscriber?.close()
    this.#subscriber = undefined
  }

  /**
   * Runs a script that starts a new epoch if the old one cannot be trusted. After a failover it
   * repeats until the other members have been heard. The third part of the reply is Redis's time.
   */
  async #inEpoch<T extends [string, Numeric, Numeric, ...unknown[]]>(
    script: Script,
    tags: readonly string[],
    args: Numeric[],
  ): Promise<T> {
    const { keys, commands } = this
    const attempt = async () => {
      const random = randomBytes(6).toString('base64url')
      const common = [this.#member, keys.channel, this.lease, random, ...this.#witness.arguments]
      const sent = moment()
      const reply = await commands.run<T>(script, keys.withMarkers(tags), [...common, ...args])
      this.#witness.clocked(Number(reply[2]), sent)
      return reply
    }
    for (; ; await pause(CHECK_AGAIN_MS)) {
      try {
        return await commands.insist(attempt)
      } catch (error) {
        if (!(error as Error).message.startsWith(CHECKING)) throw error
      }
    }
  }
}
