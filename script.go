package sluice

import "strings"

// decisionScript answers a batch of requests in one call.
//
// Each request is one argument: its mode, and then for each check the limit and
// perhaps a ban's note or a stamp, all joined by scriptSeparator. The reply is one
// line of fields: four for each check (verdict, used, wait, stamp), then the text
// of the last error, if any. For a shortcut's request that passes, the four are
// rowTightest or rowLooser and the values of its three headers.
//
// Redis checks maxmemory only at a script's first write, so on the path that
// counts, the write that adds data comes before any that removes some.
const decisionScript = scriptPrelude +
	"local function loadDecider()" + scriptHelpers + windowScript + fixedScript + bucketScript + banScript + deciderScript + "end" +
	scriptMain

const (
	scriptSeparator = "\x1f"
	rowTightest     = "*"
	rowOver         = "1"
	rowLooser       = "+"
)

const scriptPrelude = `
local call, pcall_, floor, ceil, sub, format = redis.call, redis.pcall, math.floor, math.ceil, string.sub, string.format
local clock = call('TIME')
local now = clock[1] * 1000 + floor(clock[2] / 1000)
local nowText = clock[1] .. sub(format('%06d', clock[2]), 1, 3)
local KEYS, rows, key, failure = KEYS, {}, 1, nil
`

const scriptHelpers = `
local pack, unpack_, max = struct.pack, struct.unpack, math.max
local ROOM, OVER, BANNED, BAN_STARTED, FAILED = 0, 1, 2, 3, 9
local algorithms = {}

-- Gives nil for a key of another type, which then counts as empty and is replaced.
local function ifRightType(reply)
  if type(reply) ~= 'table' or not reply.err then return reply end
  if not string.find(reply.err, 'WRONGTYPE', 1, true) then error(reply) end
end

local function readString(key, tag, size)
  local value = ifRightType(pcall_('GET', key))
  return value and #value == size and sub(value, 1, 1) == tag and value
end
`

// deciderScript returns the function that can answer any request.
const deciderScript = `
local function parseLimit(text)
  local algorithm, count, window, size, cost, grain, ban, flags =
    string.match(text, '^(%l+) (%d+) (%d+) (%d+) (%d+) (%d+) (%d+) (....)$')
  return {
    algorithm = algorithms[algorithm], count = count + 0, countText = count, window = window + 0, windowText = window,
    size = size + 0, cost = cost + 0, grain = grain + 0, ban = ban + 0,
    exact = sub(flags, 1, 1) == 'e', dry = sub(flags, 2, 2) == 'd',
    guard = sub(flags, 3, 3) == 'g', confirms = sub(flags, 4, 4) == 'c',
  }
end

local function inspect(c)
  local limit = c.limit
  if c.key then
    limit.algorithm.read(c)
    local excess = c.used + limit.cost - limit.size
    if excess > 0 then c.verdict, c.wait = OVER, limit.algorithm.timeToFree(c, excess) end
  end
  if c.banKey then
    local left = banEnd(c.banKey) - now
    if left > 0 then c.verdict, c.wait = BANNED, left end
  end
end

local function decide(mode, checks)
  local refused, held = false, false
  for i = 1, #checks do
    local c = checks[i]
    inspect(c)
    if c.verdict ~= ROOM and not c.limit.dry then refused, held = true, held or c.verdict == BANNED end
  end
  for i = 1, #checks do
    local c = checks[i]
    local limit = c.limit
    if c.verdict == ROOM and c.key then
      if mode ~= 'p' and mode ~= 'b' and not refused then limit.algorithm.add(c, now) end
      if c.used > 0 then c.wait = limit.algorithm.timeToFree(c, 1) end
    elseif c.verdict == OVER and mode ~= 'p' then
      if c.banKey and not held and not (refused and limit.dry) then startBan(c) end
      -- A longer window or a slower plan must not let the key expire before the wait ends.
      if c.verdict == OVER and call('PTTL', c.key) < c.wait - 1 then call('PEXPIRE', c.key, c.wait) end
    end
  end
  return not refused
end

local function adjust(mode, checks)
  for _, c in ipairs(checks) do
    local algorithm = c.limit.algorithm
    algorithm.read(c)
    if mode == 'a' then
      algorithm.add(c, c.stamp > 0 and c.stamp or now)
    elseif c.used > 0 then
      algorithm.giveBack(c, c.stamp)
    end
  end
end

local function parseRequest(text)
  local request, next = {mode = sub(text, 1, 1)}, string.gmatch(text, '\31([^\31]*)')
  request.adjusts = request.mode == 'a' or request.mode == 'g'
  for spec in next do
    local limit = parseLimit(spec)
    if request.adjusts or limit.ban > 0 then limit.extra = next() end
    request[#request + 1] = limit
  end
  return request
end

local function wordHeaders(checks, offset)
  local tightest = checks[1]
  for i = 2, #checks do
    local c = checks[i]
    local gap = (c.limit.size - c.used) - (tightest.limit.size - tightest.used)
    if gap < 0 or (gap == 0 and c.wait > tightest.wait) then tightest = c end
  end
  for i = 1, #checks do
    local c = checks[i]
    rows[#rows + 1] = format(c == tightest and '* %s %d %d' or '+ %s %d %d',
      c.limit.countText, c.limit.size - c.used, ceil((c.wait + offset) / 1000))
  end
end

local requests = {}
return function(argument)
  local request = requests[argument] or parseRequest(argument)
  requests[argument] = request
  local mode, checks = request.mode, {}
  for i = 1, #request do
    local limit = request[i]
    local c = {limit = limit, verdict = ROOM, used = 0, wait = 0, key = false, form = false, oldest = false, foreign = false}
    if not limit.guard then c.key, key = KEYS[key], key + 1 end
    if request.adjusts then
      c.stamp = limit.extra + 0
    elseif limit.ban > 0 then
      c.banKey, c.note, key = KEYS[key], limit.extra, key + 1
      if limit.confirms then c.confirmedKey, key = KEYS[key], key + 1 end
    end
    checks[i] = c
  end
  local succeeded, result = pcall(request.adjusts and adjust or decide, mode, checks)
  if succeeded and result and (mode == 's' or mode == 'u') then
    wordHeaders(checks, mode == 'u' and now or 0)
  else
    if not succeeded then failure = type(result) == 'table' and result.err or tostring(result) end
    for _, c in ipairs(checks) do
      rows[#rows + 1] = format('%d %.0f %.0f %s', succeeded and c.verdict or FAILED, c.used, c.wait, nowText)
    end
  end
end
`

// scriptMain has a shortcut of its own, for one exact log that has room or is just
// full. Most calls then never pay for defining the rest.
const scriptMain = `
local member = nowText .. '-%d'
local function addToPlainLog(name, count, window, windowText, passedRow)
  local oldest = pcall_('ZRANGE', name, '0', '0', 'WITHSCORES')
  if oldest.err then return end
  local start, time, used = now - window, now, 0
  if oldest[2] then time, used = oldest[2] + 0, call('ZCARD', name) end
  if used == count and time > start and call('PTTL', name) >= time - start - 1 then
    return format('1 %d %.0f %s', used, time - start, nowText)
  end
  if used >= count or pcall_('ZADD', name, 'NX', nowText, format(member, used + 1)) ~= 1 then return end
  if time <= start then
    used = used - call('ZREMRANGEBYSCORE', name, '-inf', start)
    time = call('ZRANGE', name, '0', '0', 'WITHSCORES')[2]
  end
  call('PEXPIRE', name, windowText)
  return format(passedRow, count - used - 1, ceil((time - start) / 1000))
end

local decider, previous, count, window, windowText, passedRow
for _, argument in ipairs(ARGV) do
  if argument ~= previous then
    previous, count, windowText = argument, string.match(argument, '^s\31sliding (%d+) (%d+) %d+ 1 1 0 e%-%-%-$')
    if count then passedRow, count, window = '* ' .. count .. ' %d %d', count + 0, windowText + 0 end
  end
  local row = count and addToPlainLog(KEYS[key], count, window, windowText, passedRow)
  if row then
    rows[#rows + 1], key = row, key + 1
  else
    decider = decider or loadDecider()
    decider(argument)
  end
end
if failure then rows[#rows + 1] = sub(failure, 1, 300) end
return {ok = table.concat(rows, ' ')}
`

// scriptArgument writes a limit as parseLimit in the script reads it.
func scriptArgument(l *limit) string {
	flags := flagLetter(l.count <= maxExactLimit, "e") + flagLetter(l.dryRun, "d") +
		flagLetter(l.guard, "g") + flagLetter(l.confirmedPrefix != "", "c")
	return strings.Join([]string{
		l.algorithm, decimal(l.count), decimal(l.window), decimal(l.size), decimal(l.cost), decimal(l.grain), decimal(l.ban), flags,
	}, " ")
}

func flagLetter(set bool, letter string) string {
	if set {
		return letter
	}
	return "-"
}
