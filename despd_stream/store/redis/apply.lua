-- Applies a batch of results, and moves the writer's place in the results topic, as one step.
--
-- KEYS[1]  the hash of places, by partition; the other keys share its prefix
-- ARGV[1]  JSON: prefix, limits, the places expected and the places reached, and one entry for each result
-- ARGV[2:] the results' JSON, in the order of the entries; each density is followed by its point and its percentiles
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

-- Tells whether the entry is later than its maturity's closing, if there was one.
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

-- Keeps a density in the rings of store/retention.py. All but one density a minute leave after the first look-up.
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

-- Copies the maturity's newest density to the kept ones, as that of an alert.
local function keep_for_alert(entry)
  local rank = redis.call('HGET', prefix .. 'ranks:' .. entry.key, 'density')
  if not rank or #batch.rings == 0 or tonumber(rank) > tonumber(entry.rank) then return end
  local slot, slots = 'alert/' .. rank, prefix .. 'alert_slots:' .. entry.key
  local times, kept = prefix .. 'kept_times:' .. entry.key, prefix .. 'kept:' .. entry.key
  redis.call('HSET', kept, slot, redis.call('HGET', prefix .. 'maturity:' .. entry.key, 'density'))
  redis.call('ZADD', times, rank, slot)
  redis.call('ZADD', slots, rank, slot)
  if redis.call('ZCARD', slots) > batch.alert_densities then
    local oldest = redis.call('ZPOPMIN', slots)[1]
    redis.call('HDEL', kept, oldest)
    redis.call('ZREM', times, oldest)
  end
end

-- Notes which rules an alert leaves breached. The reader decides whether a later anchor has ended the breach.
local function note_breaches(entry, data)
  for _, rule in ipairs(entry.rules) do
    if is_news(entry, 'alert:' .. rule) then
      local name = entry.key .. '/' .. rule
      if entry.event == 'breach' then
        redis.call('HSET', prefix .. 'breaches', name, data)
      else
        redis.call('HDEL', prefix .. 'breaches', name)
      end
    end
  end
end

-- When a maturity closes, these keys move behind 'settled:', so that the plain names hold only live maturities.
local READABLE = {'maturity:', 'anchors:', 'corridors:', 'history:', 'kept:', 'kept_times:'}

local function is_held(key)
  return redis.call('SISMEMBER', prefix .. 'maturities', key) == 1 or redis.call('ZSCORE', prefix .. 'settled', key)
end

local function forget_settled(key)
  redis.call('ZREM', prefix .. 'settled', key)
  redis.call('HDEL', prefix .. 'versions', key)
  for _, kind in ipairs(READABLE) do redis.call('DEL', prefix .. 'settled:' .. kind .. key) end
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
  -- An alert on the forward comes just before the density of its own snapshot.
  local alerted = redis.call('HGET', prefix .. 'ranks:' .. entry.key, 'alert')
  if alerted and tonumber(alerted) >= tonumber(entry.rank) then keep_for_alert(entry) end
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

function store.closed(entry, data)
  local last_quoted = tonumber(redis.call('HGET', prefix .. 'ranks:' .. entry.key, 'density')) or 0
  redis.call('ZADD', prefix .. 'closed', 'GT', entry.rank, entry.key)
  keep_newest(prefix .. 'closed', batch.records_length)
  redis.call('SREM', prefix .. 'maturities', entry.key)
  redis.call('DEL', prefix .. 'ranks:' .. entry.key, prefix .. 'alert_slots:' .. entry.key)
  for _, kind in ipairs(READABLE) do
    local live = prefix .. kind .. entry.key
    if redis.call('EXISTS', live) == 1 then redis.call('RENAME', live, prefix .. 'settled:' .. kind .. entry.key) end
  end
  for _, name in ipairs(redis.call('HKEYS', prefix .. 'breaches')) do
    if name:sub(1, #entry.key + 1) == entry.key .. '/' then redis.call('HDEL', prefix .. 'breaches', name) end
  end

  local settled = prefix .. 'settled:maturity:' .. entry.key
  if redis.call('EXISTS', settled) == 0 then
    forget_settled(entry.key)
    return true
  end
  if tonumber(entry.standing) >= (tonumber(redis.call('HGET', settled, 'standing')) or 0) then
    redis.call('HSET', settled, 'closed', data, 'standing', entry.standing, 'updated_at', entry.sent_at)
    redis.call('ZADD', prefix .. 'settled', entry.kept_until, entry.key)
  end
  -- Recorded quotes can pass keep_days in a moment, so the time of the last quote counts as the wall clock does.
  local oldest_kept = math.min(last_quoted, 1000 * tonumber(batch.now)) - tonumber(batch.keep_microseconds)
  for _, key in ipairs(redis.call('ZRANGE', prefix .. 'settled', 0, -1)) do
    if (tonumber(redis.call('ZSCORE', prefix .. 'closed', key)) or 0) < oldest_kept then
      forget_settled(key)
    end
  end
  return true
end

function store.alert(entry, data)
  note_breaches(entry, data)
  if redis.call('ZADD', prefix .. 'alert_ids', 'NX', entry.rank, entry.name) == 0 then return false end
  if is_news(entry, 'alert') then keep_for_alert(entry) end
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

function store.horizon(entry, data)
  if not not_backwards(prefix .. 'ranks', 'horizon:' .. entry.name, entry) then return false end
  redis.call('HSET', prefix .. 'horizons', entry.name, data)
  return true
end

-- The part of the store that each kind of entry changes, where that is not only its maturity.
local PARTS = {alert = 'alerts', anchor = 'anchors', final_pit = 'final_pits', figure = 'figures', horizon = 'horizons'}
local OF_MATURITY = {density = true, no_fit = true, anchor = true, alert = true, closed = true}

local place = 2
for _, entry in ipairs(batch.entries) do
  local data = ARGV[place]
  place = place + 1
  if entry.kind == 'density' then
    entry.point, entry.percentiles = ARGV[place], ARGV[place + 1]
    place = place + 2
  end
  if store[entry.kind](entry, data) then
    local id = redis.call(
      'XADD', prefix .. 'updates', 'MAXLEN', '~', batch.updates_length, '*', 'type', entry.type, 'data', data)
    if PARTS[entry.kind] then redis.call('HSET', prefix .. 'versions', PARTS[entry.kind], id) end
    if OF_MATURITY[entry.kind] and (entry.kind == 'density' or is_held(entry.key)) then
      redis.call('HSET', prefix .. 'versions', entry.key, id)
    end
  end
end

for _, key in ipairs(redis.call('ZRANGEBYSCORE', prefix .. 'settled', '-inf', batch.now)) do forget_settled(key) end

for partition, offset in pairs(batch.reached) do
  redis.call('HSET', KEYS[1], partition, offset)
end
return 1
