-- Takes a batch of tokens from a bucket. Returns how many, how many are left, and the
-- milliseconds until there is one.
local burst, per_second = tonumber(ARGV[1]), tonumber(ARGV[2])
local time = redis.call('TIME')
local now = time[1] + time[2] / 1e6

local stored = redis.call('HMGET', KEYS[1], 'tokens', 'at')
local tokens = burst
if stored[1] then
  tokens = math.min(burst, stored[1] + math.max(now - stored[2], 0) * per_second)
end
if tokens < 1 then
  return { 0, 0, math.ceil((1 - tokens) / per_second * 1000) }
end

-- What all replicas hold is at most a twelfth of what one second allows, and half the burst.
local replicas = math.max(redis.call('ZCARD', KEYS[2]), 1)
local batch = math.min((burst + per_second) / 12, burst / 2) / replicas
local taken = math.floor(math.min(math.max(batch, 1), tokens))
tokens = tokens - taken
redis.call('HSET', KEYS[1], 'tokens', tokens, 'at', now)
redis.call('EXPIRE', KEYS[1], math.min(math.ceil((burst - tokens) / per_second), 1e9))
return { taken, math.floor(tokens), 0 }
