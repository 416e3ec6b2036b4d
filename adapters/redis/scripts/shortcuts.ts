// Scripts that use entries, their locks and the log together, and so need them on one server.
// KEYS[1] is the state. Each script takes a batch of entries, and gives a list of their results.
import { MARKER_SLACK_MS } from '../../../src/fleet/coordinator.js'
import { BATCH_BYTES } from '../batch.js'
import { STATE_IN_LOCALS } from './epoch.js'
import { PATTERN_INDEX } from './patterns.js'
import { script } from './script.js'
import { CHECK_TAGS, RELEASE, TRACK_TAGS } from './steps.js'

// The other keys of the log are named after the first, as in `Keys`.
const READ_STATE = `
local prefix = string.sub(KEYS[1], 1, -#'state' - 1)
local state, leases, patterns = KEYS[1], prefix .. 'leases', prefix .. 'patterns'
${STATE_IN_LOCALS}`

// An entry that fails has 0 and the error as its result, so that it takes no other entry with it.
const ATTEMPT = `
local results = {}
local function attempt(step, ...)
  local ok, result = pcall(step, ...)
  results[#results + 1] = ok and result or { 0, tostring(result) }
end`

/**
 * Reads entries, and checks each by the marker list in its description. The other KEYS are each entry
 * and its lock. ARGV: the lifetime of a lock, and then for each entry a lock's owner or ''.
 *
 * A result has the entry, and then what `check` gave if it could be checked. With no valid entry it
 * is a sum: 1 if the lock was taken, and 2 if there is an invalid entry. The list ends early once the
 * entries fill a batch.
 */
export const FETCH = script(`${ATTEMPT}
-- A miss does not need the state, so it is read when the first entry is found.
local function readState()
  ${READ_STATE}${PATTERN_INDEX}${CHECK_TAGS}
  return check, prefix
end
local check, prefix
local size = 0

local function fetch(entry, lock, owner)
  local bytes = call('GET', entry)
  if bytes then
    size = size + #bytes
    local ok, description = pcall(function()
      return cjson.decode(string.sub(bytes, 53, 52 + struct.unpack('>I4', bytes, 49)))
    end)
    local list = ok and type(description) == 'table' and description[6]
    if type(list) ~= 'table' or string.sub(bytes, 1, 3) ~= 'hd\\1' then return { bytes } end
    if not check then check, prefix = readState() end
    local markers, position = {}, 0
    for at = 1, #list[1], 22 do markers[#markers + 1] = prefix .. 'm:' .. string.sub(list[1], at, at + 21) end
    for at = 13, 18 do position = position * 256 + string.byte(bytes, at) end
    local verdict = check(description[1], position, markers, list[2])
    if #verdict > 0 then return { bytes, verdict } end
  end
  local miss = bytes and 2 or 0
  if owner == '' or call('EXISTS', lock) == 1 then return miss end
  -- A full Redis refuses the lock, and that must not fail the read.
  if type(redis.pcall('HSET', lock, 'owner', owner)) == 'table' then return miss end
  call('PEXPIRE', lock, ARGV[1])
  return miss + 1
end

for i = 2, #ARGV do
  if size >= ${BATCH_BYTES} then break end
  attempt(fetch, KEYS[2 * i - 2], KEYS[2 * i - 1], ARGV[i])
end
return results
`)

/**
 * Stores each entry if the log is still at its position, and has 1 as its result if so. The other KEYS
 * are each entry, its lock and its markers. ARGV: the channel, and then for each entry its bytes, its
 * terms and the message for its lock's release. The terms are the number of its markers, its lifetime,
 * its counter, its epoch, and the owner of the lock to release if there is one.
 */
export const PUT = script(`${READ_STATE}${TRACK_TAGS}${RELEASE}${ATTEMPT}
local first = 2
local function put(bytes, terms, message)
  local markers, ms, position, own, owner = string.match(terms, '^(%d+) (%S+) (%S+) (%S*) (.*)$')
  local key = first
  first = first + 2 + markers
  if not (whole and samePrimary) or epoch ~= own or counter ~= tonumber(position) then return 0 end
  -- This comes first, because a full Redis refuses only the first write of a script.
  call('SET', KEYS[key], bytes, 'PX', ms)
  track(key + 2, first - 1, string.format('%d', ms + ${MARKER_SLACK_MS}))
  if owner ~= '' then release(KEYS[key + 1], owner, ARGV[1], message) end
  return 1
end

for i = 2, #ARGV, 3 do attempt(put, ARGV[i], ARGV[i + 1], ARGV[i + 2]) end
return results
`)

/** Sets all its keys for a moment, to see whether they can be reached without it. */
export const SCATTER = script(`
for _, key in ipairs(KEYS) do call('SET', key, 1, 'PX', 10000) end
return 1
`)
