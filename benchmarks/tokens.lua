-- For wrk. Given a token, it sends that. Given a token's start, a number and its end, it sends another each time.

local function with(token)
  return wrk.format(nil, nil, { Authorization = "Bearer " .. token })
end

local start, number, finish, fixed

function init(args)
  start, number, finish = args[1], tonumber(args[2]), args[3]
  fixed = not number and with(start)
end

function request()
  if fixed then
    return fixed
  end
  number = number + 1
  return with(start .. string.format("%012d", number) .. finish)
end

function done(summary)
  local errors = summary.errors
  local broken = errors.connect + errors.read + errors.write
  print(string.format("%d %d %d %d", summary.requests, errors.status, broken, summary.duration))
end
