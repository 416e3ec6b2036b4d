import { createHash } from 'node:crypto'

export interface Script {
  readonly source: string
  readonly sha: string
}

const script = (source: string): Script => ({
  source,
  sha: createHash('sha1').update(source).digest('hex'),
})

const LOG_LINES = 4096
const LOG_BYTES = 2 ** 20
const PATTERNS = 256

// KEYS[1] to KEYS[4] are the fixed keys. The rest are marker keys, one for each tag. A marker
// records since when its tag has been tracked, and a hard invalidation deletes it.
const READ_STATE = `
local state, leases, log, patterns = KEYS[1], KEYS[2], KEYS[3], KEYS[4]

-- A new primary, or a restart from disk, may have lost invalidations. Both change this id.
local info = redis.pcall('INFO', 'replication')
local primary = ''
if type(info) == 'string' then
  if string.find(info, 'role:slave', 1, true) then
    return redis.error_reply('READONLY herdless needs the primary, and this is a replica')
  end
  primary = string.match(info, 'master_replid:(%x+)') or ''
end

local kept = redis.pcall('HMGET', state, 'epoch', 'counter', 'floor', 'primary', 'patterns', 'began')
local epoch, counter, floor = kept[1], tonumber(kept[2]), tonumber(kept[3])
local began = tonumber(kept[6])

-- The epoch is also a member of the leases, so that their loss shows.
local intact = epoch and counter and floor and began
  and (primary == '' or primary == kept[4])
  and type(redis.pcall('ZSCORE', leases, epoch)) == 'string'
  and redis.pcall('LLEN', patterns) == tonumber(kept[5])

-- A marker: the epoch, when tracking began, and the position and time of a soft invalidation.
local function marker(key)
  local text = redis.pcall('GET', key)
  if type(text) ~= 'string' then return end
  local own, since, soft, at = string.match(text, '^(%S+) (%d+) (%d+) (%S+)$')
  if own == epoch then return tonumber(since), tonumber(soft), at end
end
`

// ARGV[1] to ARGV[5]: the member id, the channel, the lease in milliseconds, random text for a new
// epoch, and '1' if the client has reconnected.
const ENSURE_EPOCH = `${READ_STATE}
local member, channel, lease = ARGV[1], ARGV[2], tonumber(ARGV[3])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- A full Redis refuses a script's first write only if it adds data. This one does not, and what
-- follows is bounded, so invalidations and leases go on when entries no longer fit.
redis.pcall('ZREMRANGEBYSCORE', leases, 0, now)

local function begin()
  redis.call('DEL', state, leases, log, patterns)
  epoch, counter, floor, began = ARGV[4] .. time[2], 0, 0, now
  redis.call('HSET', state, 'epoch', epoch, 'counter', 0, 'floor', 0, 'primary', primary,
    'patterns', 0, 'began', now)
  redis.call('ZADD', leases, -1, epoch)
end

-- Where INFO is forbidden, any reconnection may have been to a new primary.
if not intact or (primary == '' and ARGV[5] == '1') then begin() end
`

/**
 * Renews a lease and returns missed log records. ARGV[6], ARGV[7]: the member's epoch and counter.
 */
export const RENEW = script(`${ENSURE_EPOCH}
if ARGV[6] == epoch and tonumber(ARGV[7]) > counter then begin() end

if redis.call('ZADD', leases, now + lease, member) == 1 then
  redis.pcall('PUBLISH', channel, '{"kind":"joined","from":"' .. member .. '"}')
end
-- Lets the member tell whether its subscriber still hears.
redis.pcall('PUBLISH', channel .. ':' .. member, '')

local behind = counter - tonumber(ARGV[7])
local lines = {}
if ARGV[6] == epoch and behind > 0 and behind <= (tonumber(redis.pcall('LLEN', log)) or 0) then
  lines = redis.call('LRANGE', log, -behind, -1)
end
return { epoch, counter, now, lines }
`)

/**
 * Appends an invalidation to the log. ARGV[6] to ARGV[8]: the record as JSON, its kind ('all',
 * 'pattern', 'soft' or 'hard') and its time.
 */
export const APPEND = script(`${ENSURE_EPOCH}
local line, kind = ARGV[6], ARGV[7]
counter = counter + 1

for i = 5, #KEYS do
  if kind == 'hard' then
    redis.call('DEL', KEYS[i])
  else
    local since = marker(KEYS[i])
    if since then
      redis.call('SET', KEYS[i], table.concat({ epoch, since, counter, ARGV[8] }, ' '), 'KEEPTTL')
    end
  end
end
if kind == 'all' then floor = counter end
if kind == 'pattern' and redis.call('RPUSH', patterns, counter .. ' ' .. line) > ${PATTERNS} then
  floor = math.max(floor, tonumber(string.match(redis.call('LPOP', patterns), '^%d+')))
end

local length = tonumber(redis.pcall('LLEN', log)) or 0
local bytes = tonumber(redis.call('HGET', state, 'bytes')) or 0
if length == 0 then
  redis.call('DEL', log)
  bytes = 0
end
length, bytes = redis.call('RPUSH', log, line), bytes + #line
while length > ${LOG_LINES} or (length > 1 and bytes > ${LOG_BYTES}) do
  length, bytes = length - 1, bytes - #redis.call('LPOP', log)
end
redis.call('HSET', state, 'counter', counter, 'floor', floor, 'bytes', bytes,
  'patterns', redis.call('LLEN', patterns))

redis.pcall('PUBLISH', channel, '{"kind":"line","position":{"epoch":"' .. epoch ..
  '","counter":' .. counter .. '},"line":' .. line .. '}')
local quiet = math.min(lease, began + lease - now)
return { epoch, counter, now, quiet, redis.call('ZRANGEBYSCORE', leases, now, '+inf', 'WITHSCORES') }
`)

/**
 * Creates or extends tag markers. ARGV: their minimum lifetime. A missing marker starts at the
 * current position, so that it cannot make an older entry valid again.
 */
export const TRACK = script(`${READ_STATE}
if not intact then return {} end
for i = 5, #KEYS do
  if not marker(KEYS[i]) then
    redis.call('SET', KEYS[i], epoch .. ' ' .. counter .. ' 0 0', 'PX', ARGV[1])
  end
end
for i = 5, #KEYS do
  if redis.call('PTTL', KEYS[i]) < tonumber(ARGV[1]) then redis.call('PEXPIRE', KEYS[i], ARGV[1]) end
end
return { epoch, counter }
`)

/** Validates an entry. ARGV: its epoch and counter. Returns an empty list if it is invalid. */
export const CHECK = script(`${READ_STATE}
local position = tonumber(ARGV[2])
if not intact or epoch ~= ARGV[1] or position < floor or position > counter then return {} end
local softened = ''
for i = 5, #KEYS do
  local since, soft, at = marker(KEYS[i])
  if not since or since > position then return {} end
  if soft > position and (softened == '' or tonumber(at) < tonumber(softened)) then softened = at end
end
local reply = { softened }
for back = 1, tonumber(kept[5]) do
  local at, line = string.match(redis.call('LINDEX', patterns, -back), '^(%d+) (.*)$')
  if tonumber(at) <= position then break end
  reply[#reply + 1] = line
end
return reply
`)

/** Lists the members whose lease has not expired. KEYS: the leases key. */
export const MEMBERS = script(`
local time = redis.call('TIME')
return redis.call('ZRANGEBYSCORE', KEYS[1], time[1] * 1000 + math.floor(time[2] / 1000), '+inf')
`)

/** Gives up a lease. KEYS: the leases key. ARGV: the member, the channel and the message. */
export const LEAVE = script(`
redis.call('ZREM', KEYS[1], ARGV[1])
redis.pcall('PUBLISH', ARGV[2], ARGV[3])
`)

/** Acquires or extends a lock, and returns its owner. ARGV: the owner and the lock's lifetime. */
export const LOCK = script(`
local owner = redis.call('HGET', KEYS[1], 'owner')
if owner and owner ~= ARGV[1] and redis.call('PTTL', KEYS[1]) >= 0 then
  redis.call('HSET', KEYS[1], 'wanted', 1)
  return owner
end
redis.call('HSET', KEYS[1], 'owner', ARGV[1])
redis.call('PEXPIRE', KEYS[1], ARGV[2])
return ARGV[1]
`)

/**
 * Releases a lock. ARGV: the owner, the channel, and a message that is published only if another
 * process is waiting.
 */
export const UNLOCK = script(`
local lock = redis.call('HMGET', KEYS[1], 'owner', 'wanted')
if lock[1] ~= ARGV[1] then return end
redis.call('DEL', KEYS[1])
if lock[2] then redis.pcall('PUBLISH', ARGV[2], ARGV[3]) end
`)
