-- Applies a batch of results, and moves the writer's place in the results topic, as one step.
--
-- KEYS[1]  the hash of places, by partition; the other keys share its prefix
-- ARGV[1]  JSON: prefix, limits, the places expected and the places reached, and one entry for each result
-- ARGV[2:] the results' JSON, in the order of the entries
--
-- Returns 0, and changes nothing, if Redis is not at the places expected: it was emptied or restored from
-- a backup, or another writer has moved on. Ranks and scores are strings, because Lua would print them rounded.

local batch = cjson.decode(ARGV[1])
local prefix = batch.prefix

for partition, offset in pairs(batch.expected) do
  if redis.call('HGET', KEYS[1], partition) ~= offset then return 0 end
end

-- Records the entry's rank under a name, unless a higher one is there.
local function not_backwards(ranks, name, entry)
  local held = redis.call('HGET', ranks, name)
  if held and tonumber(held) > tonumber(entry.rank) then return false end
  redis.call('HSET', ranks, name, entry.rank)
  return true
end

local function after_closing(entry)
  local closed = redis.call('ZSCORE', prefix .. 'closed', entry.key)
  return not closed or tonumber(entry.rank) > tonumber(closed)
end

local function is_news(entry, name)
  return after_closing(entry) and not_backwards(prefix .. 'ranks:' .. entry.key, name, entry)
end

local function set_maturity(entry, ...)
  redis.call('SADD', prefix .. 'maturities', entry.key)
  redis.call('HSET', prefix .. 'maturity:' .. entry.key, ...)
end

local function keep_newest(sorted_set, count)
  redis.call('ZREMRANGEBYRANK', sorted_set, 0, -count - 1)
end

-- The rule of views/web/past.py. All but one density a minute leave after the first look-up.
local function keep_if_first(entry, data)
  local times, time = prefix .. 'kept_times:' .. entry.key, tonumber(entry.rank)
  for _, ring in ipairs(batch.rings) do
    local span = ring[1] * 1e6
    local mark = math.floor(time / span)
    local slot = ring[1] .. '/' .. (mark % ring[2])
    local held = tonumber(redis.call('ZSCORE', times, slot))
    if held and math.floor(held / span) == mark and held < time then return end
    if not held or math.floor(held / span) <= mark then
      redis.call('ZADD', times, entry.rank, slot)
      redis.call('HSET', prefix .. 'kept:' .. entry.key, slot, data)
    end
  end
end

local function add_to_history(entry, data)
  local history = prefix .. 'history:' .. entry.key
  redis.call('ZREMRANGEBYSCORE', history, entry.interval, entry.interval)
  redis.call('ZADD', history, entry.interval, entry.point)
  keep_newest(history, batch.history_length)
  keep_if_first(entry, data)
end

-- Each of these stores one kind of entry, and returns whether it was news.
local store = {}

function store.density(entry, data)
  if batch.are_past then
    if after_closing(entry) then add_to_history(entry, data) end
    return false
  end
  if not is_news(entry, 'density') then return false end
  set_maturity(entry, 'density', data, 'percentiles', entry.percentiles, 'point', entry.point)
  if is_news(entry, 'fit') then
    set_maturity(entry, 'updated_at', entry.sent_at)
    redis.call('HDEL', prefix .. 'maturity:' .. entry.key, 'no_fit')
  end
  add_to_history(entry, data)
  return true
end

function store.no_fit(entry, data)
  if not is_news(entry, 'fit') then return false end
  set_maturity(entry, 'no_fit', data, 'updated_at', entry.sent_at)
  return true
end

function store.anchor(entry, data)
  if not is_news(entry, 'anchor:' .. entry.name) then return false end
  redis.call('HSET', prefix .. 'anchors:' .. entry.key, entry.name, data)
  redis.call('ZADD', prefix .. 'corridors:' .. entry.key, entry.rank, entry.corridor)
  keep_newest(prefix .. 'corridors:' .. entry.key, batch.corridors_length)
  return true
end

function store.running_pit(entry)
  return is_news(entry, 'pit')
end

function store.closed(entry)
  redis.call('ZADD', prefix .. 'closed', 'GT', entry.rank, entry.key)
  keep_newest(prefix .. 'closed', batch.records_length)
  redis.call('SREM', prefix .. 'maturities', entry.key)
  for _, kind in ipairs({'maturity:', 'anchors:', 'corridors:', 'history:', 'kept:', 'kept_times:', 'ranks:'}) do
    redis.call('DEL', prefix .. kind .. entry.key)
  end
  return true
end

function store.alert(entry, data)
  if redis.call('ZADD', prefix .. 'alert_ids', 'NX', entry.rank, entry.name) == 0 then return false end
  keep_newest(prefix .. 'alert_ids', batch.records_length)
  redis.call('XADD', prefix .. 'alerts', 'MAXLEN', '~', batch.records_length, '*', 'type', entry.type, 'data', data)
  return true
end

function store.final_pit(entry, data)
  local held = redis.call('HGET', prefix .. 'pits', entry.name)
  if held and cjson.decode(held).revision >= cjson.decode(data).revision then return false end
  redis.call('HSET', prefix .. 'pits', entry.name, data)
  redis.call('ZADD', prefix .. 'pit_ids', entry.rank, entry.name)
  if redis.call('ZCARD', prefix .. 'pit_ids') > batch.records_length then
    redis.call('HDEL', prefix .. 'pits', redis.call('ZPOPMIN', prefix .. 'pit_ids')[1])
  end
  return true
end

function store.figure(entry, data)
  if not not_backwards(prefix .. 'ranks', entry.key, entry) then return false end
  redis.call('HSET', prefix .. 'figures', entry.key, data)
  return true
end

for index, entry in ipairs(batch.entries) do
  local data = ARGV[index + 1]
  if store[entry.kind](entry, data) then
    redis.call('XADD', prefix .. 'updates', 'MAXLEN', '~', batch.updates_length, '*', 'type', entry.type, 'data', data)
  end
end

for partition, offset in pairs(batch.reached) do
  redis.call('HSET', KEYS[1], partition, offset)
end
return 1
