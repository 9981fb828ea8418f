-- For wrk. It posts the commands of a file in turn, each of the given size, as if from the given number of addresses.

local bodies, addresses, sent = {}, nil, 0

function init(args)
  local file, size = assert(io.open(args[1], "rb")), tonumber(args[2])
  for body in function() return file:read(size) end do
    table.insert(bodies, body)
  end
  addresses = tonumber(args[3])
end

function request()
  sent = sent + 1
  local address = string.format("2001:db8:%x::1", sent % addresses)
  return wrk.format("POST", nil, { ["X-Forwarded-For"] = address }, bodies[sent % #bodies + 1])
end
