import { ENSURE_EPOCH, READ_STATE } from './epoch.js'
import { PATTERN_INDEX } from './patterns.js'
import { CHECK_TAGS, RELEASE, TRACK_TAGS } from './steps.js'
import { script } from './script.js'

const LOG_LINES = 4096
const LOG_BYTES = 2 ** 20

/**
 * Renews a lease and returns missed log records. ARGV[10], ARGV[11]: the epoch and counter up to
 * which the member has applied the log.
 */
export const RENEW = script(`${ENSURE_EPOCH}
if call('ZADD', leases, now + lease, member) == 1 then
  publish(channel, '{"kind":"joined","from":"' .. member .. '"}')
end
renewals = call('HINCRBY', state, 'renewals', 1)
-- Lets the member tell whether its subscriber still hears.
publish(channel .. ':' .. member, '')

local reach = reachOf(ARGV[10])
local behind = counter - (reach and tonumber(ARGV[11]) or 0)
local isWhole = ARGV[10] ~= '' and behind <= (read('LLEN', log) or 0)
local lines = isWhole and behind > 0 and call('LRANGE', log, -behind, -1) or {}
local history = not isWhole and 'lost' or reach and ARGV[10] ~= epoch and 'continued' or 'whole'
return { epoch, counter, now, renewals, history, kept.ended or '', lines }
`)

/**
 * Appends an invalidation to the log. ARGV[10] to ARGV[13]: the record as JSON, its kind ('all',
 * 'pattern', 'soft' or 'hard'), its time, and the anchor of its pattern.
 */
export const APPEND = script(`${ENSURE_EPOCH}${PATTERN_INDEX}
local line, kind = ARGV[10], ARGV[11]
counter = counter + 1

for i = 5, #KEYS do
  if kind == 'hard' then
    call('DEL', KEYS[i])
  else
    local since = marker(KEYS[i])
    if since then
      call('SET', KEYS[i], table.concat({ epoch, since, counter, ARGV[12] }, ' '), 'KEEPTTL')
    end
  end
end
if kind == 'all' then fileRecord(line) end
if kind == 'pattern' then fileRecord(line, ARGV[13]) end

local length = read('LLEN', log) or 0
local bytes = tonumber(call('HGET', state, 'bytes')) or 0
if length == 0 then
  call('DEL', log)
  bytes = 0
end
length, bytes = call('RPUSH', log, line), bytes + #line
while length > ${LOG_LINES} or (length > 1 and bytes > ${LOG_BYTES}) do
  length, bytes = length - 1, bytes - #call('LPOP', log)
end
call('HSET', state, 'counter', counter, 'bytes', bytes)

publish(channel, '{"kind":"line","position":{"epoch":"' .. epoch ..
  '","counter":' .. counter .. '},"line":' .. line .. '}')
local quiet = math.min(lease, began + lease - now)
return { epoch, counter, now, quiet, call('ZRANGEBYSCORE', leases, now, '+inf', 'WITHSCORES') }
`)

/** Creates or extends tag markers. ARGV: their minimum lifetime. */
export const TRACK = script(`${READ_STATE}${TRACK_TAGS}
if not (whole and samePrimary) then return {} end
track(5, #KEYS, ARGV[1])
return { epoch, counter }
`)

/** Validates an entry. ARGV: its epoch, its counter, and its stems on a line each. */
export const CHECK = script(`${READ_STATE}${PATTERN_INDEX}${CHECK_TAGS}
local markers = {}
for i = 5, #KEYS do markers[i - 4] = KEYS[i] end
return check(ARGV[1], tonumber(ARGV[2]), markers, ARGV[3])
`)

/** Lists the members whose lease has not expired. KEYS: the leases key. */
export const MEMBERS = script(`
return read('ZRANGEBYSCORE', KEYS[1], (clock()), '+inf') or {}
`)

/** Gives up a lease. KEYS: the leases key. ARGV: the member, the channel and the message. */
export const LEAVE = script(`
call('ZREM', KEYS[1], ARGV[1])
publish(ARGV[2], ARGV[3])
`)

/** Acquires or extends a lock, and returns its owner. ARGV: the owner and the lock's lifetime. */
export const LOCK = script(`
local owner = call('HGET', KEYS[1], 'owner')
if owner and owner ~= ARGV[1] and call('PTTL', KEYS[1]) >= 0 then
  call('HSET', KEYS[1], 'wanted', 1)
  return owner
end
call('HSET', KEYS[1], 'owner', ARGV[1])
call('PEXPIRE', KEYS[1], ARGV[2])
return ARGV[1]
`)

/**
 * Releases a lock. ARGV: the owner, the channel, and a message that is published only if another
 * process is waiting.
 */
export const UNLOCK = script(`${RELEASE}
release(KEYS[1], ARGV[1], ARGV[2], ARGV[3])
`)

/** Lists the members on a board that have reached ARGV[1], unless they are fewer than ARGV[2]. */
export const READ_BOARD = script(`
if call('ZCOUNT', KEYS[1], ARGV[1], '+inf') < tonumber(ARGV[2]) then return '' end
-- A member that is this far behind has left.
call('ZREMRANGEBYSCORE', KEYS[1], '-inf', ARGV[1] - 100000)
return table.concat(call('ZRANGEBYSCORE', KEYS[1], ARGV[1], '+inf'), ' ')
`)
