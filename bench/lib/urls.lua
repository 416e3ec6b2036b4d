-- For wrk. Arguments: how to pick (sequence, uniform or zipf), among how many, and a start or seed.
local pick

function init(args)
  local kind, count, start = args[1], tonumber(args[2]), tonumber(args[3])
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

function request()
  return wrk.format('GET', '/products/' .. pick())
end
