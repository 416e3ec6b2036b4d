import type { DuePurges, PurgeBacklog } from '../../src/fleet/coordinator.js'
import type { Commands } from './commands.js'
import type { Keys } from './keys.js'
import { script } from './scripts/script.js'

/**
 * ARGV: the keys, the delay, the limit, and the key for everything. A member's name has the second in
 * which it is due, so that a key which is added all the time is not put off for ever.
 */
const ADD = script(`
local now = clock()
local due = math.ceil((now + ARGV[2]) / 1000)
local keys = ARGV[1]
if call('ZCOUNT', KEYS[1], '-inf', '+inf') > tonumber(ARGV[3]) then
  call('DEL', KEYS[1])
  call('ZADD', KEYS[1], now, now .. ':' .. ARGV[4])
  keys = ARGV[4]
end
for key in string.gmatch(keys, '%S+') do call('ZADD', KEYS[1], due * 1000, due .. ':' .. key) end
return call('ZCOUNT', KEYS[1], '-inf', '+inf')
`)

/** ARGV: the members that the caller has claimed, 1 if it has purged them, and a claim's length. */
const CLAIM = script(`
local now = clock()
local isDone = ARGV[2] == '1'
for name in string.gmatch(ARGV[1], '%S+') do
  if isDone then call('ZREM', KEYS[1], name) else call('ZADD', KEYS[1], 'XX', now + ARGV[3], name) end
end
local due = isDone and call('ZRANGEBYSCORE', KEYS[1], '-inf', now, 'LIMIT', 0, 1000) or {}
for _, name in ipairs(due) do call('ZADD', KEYS[1], now + ARGV[3], name) end
return { call('ZCOUNT', KEYS[1], '-inf', '+inf'), table.concat(due, ' ') }
`)

/** A sorted set of keys, by the time at which each is due or its claim ends. */
export class RedisPurges implements PurgeBacklog {
  constructor(
    private readonly commands: Commands,
    private readonly keys: Keys,
  ) {}

  async add(keys: readonly string[], ms: number, limit: number, everything: string) {
    const args = [keys.join(' '), ms, limit, everything]
    return Number(await this.commands.run(ADD, [this.keys.purges], args))
  }

  async claim(held: readonly string[], isDone: boolean, ms: number): Promise<DuePurges> {
    const args = [held.join(' '), Number(isDone), ms]
    const [size, names] = await this.commands.run<[number, string]>(CLAIM, [this.keys.purges], args)
    const due = names === '' ? [] : names.split(' ')
    return {
      size: Number(size),
      due: due.map((name) => ({ name, key: name.slice(name.indexOf(':') + 1) })),
    }
  }
}
