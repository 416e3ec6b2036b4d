import { createHash } from 'node:crypto'

export interface Script {
  readonly source: string
  readonly sha: string
}

const PRELUDE = `
-- Redis does not say which command of a script it refused, so this adds the name.
local function checked(name, reply, tolerant)
  if type(reply) ~= 'table' or not reply.err then return reply end
  if tolerant and string.find(reply.err, 'WRONGTYPE', 1, true) then return false end
  if string.find(reply.err, 'OOM', 1, true) == 1 then error(reply.err, 0) end
  error(reply.err .. ' (herdless needs the command ' .. name .. ' in scripts)', 0)
end
local function call(name, ...) return checked(name, redis.pcall(name, ...)) end
-- A key that something else has overwritten counts as missing.
local function read(name, ...) return checked(name, redis.pcall(name, ...), true) end

-- Some servers let a script publish only to a channel in its own slot. The client then does it.
local unsent = {}
local function publish(channel, message)
  if type(redis.pcall('PUBLISH', channel, message)) ~= 'table' then return end
  unsent[#unsent + 1] = channel
  unsent[#unsent + 1] = message
end

local function clock()
  local time = call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000), time[2]
end
`

/** The script replies with the channels and messages that it could not publish, and its result. */
export function script(body: string): Script {
  const text = `${PRELUDE}
local ok, result = pcall(function() ${body}
end)
if not ok then return redis.error_reply(tostring(result)) end
return { unsent, result }
`
  const source = text.replace(/^ *--.*\n/gm, '')
  return { source, sha: createHash('sha1').update(source).digest('hex') }
}
