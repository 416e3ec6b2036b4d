-- For wrk. Arguments: how to pick (sequence, uniform or zipf), among how many, a start or seed,
-- and perhaps what the paths begin with.
local pick, prefix

function init(args)
  local kind, count, start = args[1], tonumber(args[2]), tonumber(args[3])
  prefix = args[4] or '/products/'
  math.randomseed(start)
  if kind == 'sequence' then
    pick = function() start = start + 1; return start % count end
  elseif kind == 'uniform' then
    pick = function() return math.random(count) - 1 end
  else
    local sums = { [0] = 0 }
    for rank = 1, count do sums[rank] = sums[rank - 1] + 1 / rank end
    pick = function()
      local target, low, high = math.random() * sums[count], 1, count
      while low < high do
        local middle = math.floor((low + high) / 2)
        if sums[middle] < target then low = middle + 1 else high = middle end
      end
      return low - 1
    end
  end
end

-- With `writes` in place of a prefix, one request in a hundred changes a price. With `prices`, all do.
function request()
  if prefix == 'prices' then return wrk.format('PUT', '/prices/' .. pick()) end
  if prefix == 'writes' then
    if math.random(100) == 1 then return wrk.format('PUT', '/prices/' .. pick()) end
    return wrk.format('GET', '/products/' .. pick())
  end
  return wrk.format('GET', prefix .. pick())
end
