// Scripts that use an entry, its lock and the log together, and so need them on one server.
// KEYS[1] is the state, KEYS[2] the entry and KEYS[3] its lock.
import { MARKER_SLACK_MS } from '../../../src/fleet/coordinator.js'
import { STATE_IN_LOCALS } from './epoch.js'
import { PATTERN_INDEX } from './patterns.js'
import { script } from './script.js'
import { CHECK_TAGS, RELEASE, TRACK_TAGS } from './steps.js'

// The other keys of the log are named after the first, as in `Keys`.
const READ_STATE = `
local prefix = string.sub(KEYS[1], 1, -#'state' - 1)
local state, leases, patterns = KEYS[1], prefix .. 'leases', prefix .. 'patterns'
${STATE_IN_LOCALS}`

/**
 * Reads an entry, and checks it by the marker list in its description. ARGV: a lock's owner or '', and
 * the lock's lifetime. It gives the entry, and then what `check` gave if it could be checked. With no
 * valid entry it gives 1 if it took the lock, and otherwise 0.
 */
export const FETCH = script(`
local bytes = call('GET', KEYS[2])
if bytes then
  local ok, description = pcall(function()
    return cjson.decode(string.sub(bytes, 53, 52 + struct.unpack('>I4', bytes, 49)))
  end)
  local list = ok and type(description) == 'table' and description[6]
  if type(list) ~= 'table' or string.sub(bytes, 1, 3) ~= 'hd\\1' then return { bytes } end
  ${READ_STATE}${PATTERN_INDEX}${CHECK_TAGS}
  local markers, position = {}, 0
  for at = 1, #list[1], 22 do markers[#markers + 1] = prefix .. 'm:' .. string.sub(list[1], at, at + 21) end
  for at = 13, 18 do position = position * 256 + string.byte(bytes, at) end
  local verdict = check(description[1], position, markers, list[2])
  if #verdict > 0 then return { bytes, verdict } end
end
if ARGV[1] == '' or call('EXISTS', KEYS[3]) == 1 then return 0 end
-- A full Redis refuses the lock, and that must not fail the read.
if type(redis.pcall('HSET', KEYS[3], 'owner', ARGV[1])) == 'table' then return 0 end
call('PEXPIRE', KEYS[3], ARGV[2])
return 1
`)

/**
 * Stores an entry if the log is still at its position, and gives 1 if so. The other KEYS are its
 * markers. ARGV: its epoch, counter and lifetime, its bytes, and perhaps those of UNLOCK.
 */
export const PUT = script(`${READ_STATE}${TRACK_TAGS}${RELEASE}
if not (whole and samePrimary) or epoch ~= ARGV[1] or counter ~= tonumber(ARGV[2]) then return 0 end
-- This comes first, because a full Redis refuses only the first write of a script.
call('SET', KEYS[2], ARGV[4], 'PX', ARGV[3])
track(4, string.format('%d', ARGV[3] + ${MARKER_SLACK_MS}))
if ARGV[5] then release(KEYS[3], ARGV[5], ARGV[6], ARGV[7]) end
return 1
`)

/** Sets all its keys for a moment, to see whether they can be reached without it. */
export const SCATTER = script(`
for _, key in ipairs(KEYS) do call('SET', key, 1, 'PX', 10000) end
return 1
`)
