// Lua functions that several scripts share. The first two need READ_STATE.

/**
 * Creates or extends the markers from KEYS[first] to KEYS[last]. A missing marker starts at the
 * current position, so that it cannot make an older entry valid again.
 */
export const TRACK_TAGS = `
local function track(first, last, ms)
  local known = {}
  for i = first, last do
    if marker(KEYS[i]) then
      known[#known + 1] = KEYS[i]
    else
      call('SET', KEYS[i], epoch .. ' ' .. counter .. ' 0 0', 'PX', ms)
    end
  end
  for _, key in ipairs(known) do
    if call('PTTL', key) < tonumber(ms) then call('PEXPIRE', key, ms) end
  end
end
`

/**
 * Gives an empty list for an invalid entry. Otherwise the list has the time of a soft invalidation
 * or '', and then the patterns that may cover the entry. It also needs PATTERN_INDEX.
 */
export const CHECK_TAGS = `
local function check(own, position, markers, stems)
  if not (whole and samePrimary) or position > (reachOf(own) or -1) then return {} end
  local softened = ''
  for _, key in ipairs(markers) do
    local since, soft, at = marker(key)
    if not since or since > position then return {} end
    if soft > position and (softened == '' or tonumber(at) < tonumber(softened)) then softened = at end
  end
  local reply = { softened }
  return findPatterns(position, stems, reply) and reply or {}
end
`

/** Releases a lock. The message is published only if another process is waiting. */
export const RELEASE = `
local function release(key, owner, channel, message)
  local lock = call('HMGET', key, 'owner', 'wanted')
  if lock[1] ~= owner then return end
  call('DEL', key)
  if lock[2] then publish(channel, message) end
end
`
