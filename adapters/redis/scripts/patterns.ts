import { BUCKET_BYTES, BUCKETS } from '../../../src/fleet/anchors.js'

const LISTED = 256

// Lua for the index of patterns. Each bucket is a field of the state. It has the position up to
// which patterns were dropped, and then a line for each pattern, the newest first. Release 0.1.0
// knows only the list of the latest patterns and `floor`, so those are kept up beside the index.
export const PATTERN_INDEX = `
local filed = tonumber(kept.filed) or 0
-- If something else has raised the floor, the index has missed what raised it.
local indexFloor = tonumber(kept.knownFloor) == floor and tonumber(kept.indexFloor) or floor

local function nextHash(hash, text, at) return (hash * 31 + string.byte(text, at)) % 2147483647 end

-- A pattern's time, and the fields of its log record that are needed to match it.
local function summary(line)
  return string.match(line, '"at":(%-?%d+)') .. ' ' .. string.match(line, '"patterns":.*,"soft":%a+')
end

-- Calls back with each pattern that a process of release 0.1.0 has added, the oldest first.
local function eachUnfiled(after, use)
  local lines = {}
  for back = 1, tonumber(kept.patterns) or 0 do
    local position, line = string.match(call('LINDEX', patterns, -back), '^(%d+) (.*)$')
    if tonumber(position) <= math.max(after, filed) then break end
    lines[back] = { position, line }
  end
  for i = #lines, 1, -1 do use(lines[i][1], lines[i][2]) end
end

local function file(hash, position, line)
  local field = 'p:' .. hash % ${BUCKETS}
  local old = call('HGET', state, field) or '0'
  local lost = tonumber(string.match(old, '^%d+'))
  local own = summary(line)
  local items, bytes = { position .. ' ' .. hash .. ' ' .. own }, #own
  local pattern = string.match(own, ' .*')
  for item in string.gmatch(old, '\\n([^\\n]+)') do
    if string.sub(item, -#pattern) ~= pattern then
      bytes = bytes + #item
      if bytes > ${BUCKET_BYTES} then
        lost = math.max(lost, tonumber(string.match(item, '^%d+')))
        break
      end
      items[#items + 1] = item
    end
  end
  call('HSET', state, field, lost .. '\\n' .. table.concat(items, '\\n'))
end

-- Takes note of the record at the counter. Without an anchor, it covers everything.
local function fileRecord(line, anchor)
  eachUnfiled(0, function(position, other) file(0, position, other) end)
  if anchor then
    local hash = 0
    for at = 1, #anchor do hash = nextHash(hash, anchor, at) end
    file(hash, counter, line)
    if call('RPUSH', patterns, counter .. ' ' .. line) > ${LISTED} then
      floor = math.max(floor, tonumber(string.match(call('LPOP', patterns), '^%d+')))
    end
  else
    floor, indexFloor = counter, counter
  end
  call('HSET', state, 'floor', floor, 'knownFloor', floor, 'indexFloor', indexFloor,
    'filed', counter, 'patterns', call('LLEN', patterns))
end

-- Adds the patterns after a position that may match one of the stems. False if some are lost.
local function findPatterns(after, stems, found)
  if after < indexFloor then return false end
  eachUnfiled(after, function(_, line) found[#found + 1] = summary(line) end)
  if filed <= after then return true end
  local hashes, buckets, names = { [0] = true }, { [0] = true }, { 'p:0' }
  for stem in string.gmatch(stems, '[^\\n]+') do
    local hash = 0
    for at = 1, #stem do
      hash = nextHash(hash, stem, at)
      local bucket = hash % ${BUCKETS}
      if not buckets[bucket] then names[#names + 1] = 'p:' .. bucket end
      hashes[hash], buckets[bucket] = true, true
    end
  end
  for _, bucket in ipairs(call('HMGET', state, unpack(names))) do
    if tonumber(string.match(bucket or '0', '^%d+')) > after then return false end
    for position, hash, text in string.gmatch(bucket or '', '\\n(%d+) (%d+) ([^\\n]+)') do
      if tonumber(position) <= after then break end
      if hashes[tonumber(hash)] then found[#found + 1] = text end
    end
  end
  return true
end
`
