package sluice

import (
	"errors"
	"strings"
	"sync/atomic"
	"time"
)

const (
	keeperTick     = 200 * time.Millisecond
	layoutInterval = time.Second
	pingInterval   = 2 * time.Second
	idleAllowance  = time.Second
	// unwantedLayoutInterval leaves a client that nothing uses the quiet in which it retires.
	unwantedLayoutInterval = 2 * time.Minute
	// leastProbeTime lets a probe set up TLS even where timeout is very short.
	leastProbeTime = time.Second
)

// keeper is the state of the one goroutine that looks after a client. It follows
// the layout, probes lost nodes, reports changes of health, and closes the
// connections when no configuration and no request uses them any more.
type keeper struct {
	client       *redisClient
	guide        *connection // to the Sentinel or Cluster node that gives the layout
	guideAddress string
	guideTurn    int
	layoutError  string
	lastLayout   time.Time
	lastPing     time.Time
	lastUse      time.Time
	roundTrips   int64
}

func wakeKeeper(c *redisClient) {
	c.lock.Lock()
	defer c.lock.Unlock()
	if !c.kept {
		c.kept = true
		go keep(c)
	}
}

func keep(c *redisClient) {
	defer survive("looking after Redis")
	time.AfterFunc(c.settings.timeout, func() { stopAwaitingLayout(c) })
	k := &keeper{client: c, lastUse: time.Now()}
	for {
		tend(k)
		time.Sleep(keeperTick)
		if retireIfIdle(k) {
			return
		}
	}
}

func stopAwaitingLayout(c *redisClient) {
	c.release.Do(func() { close(c.discovered) })
}

func tend(k *keeper) {
	defer survive("looking after Redis")
	c := k.client
	if c.only == nil && (k.lastLayout.IsZero() || atomic.LoadInt32(&c.wanted) != 0 || time.Since(k.lastLayout) >= unwantedLayoutInterval) {
		// A loss that a failover mends is reported too.
		if k.layoutError == "" && len(masters(c)) > 0 {
			reportHealth(c, lostCause(k))
		}
		if atomic.SwapInt32(&c.outdated, 0) != 0 || lostCause(k) != "" || time.Since(k.lastLayout) >= layoutInterval {
			followLayout(k)
		}
		stopAwaitingLayout(c)
	}
	// The first ping names a wrong address or password before any request does.
	if k.lastPing.IsZero() || (atomic.LoadInt32(&c.measured) != 0 && time.Since(k.lastPing) >= pingInterval) {
		k.lastPing = time.Now()
		for _, n := range masters(c) {
			sendToNode(c, n, encodeCommand("PING"))
		}
	}
	cause := lostCause(k)
	reportHealth(c, cause)
	if cause == "" {
		return
	}
	for _, n := range masters(c) {
		if atomic.LoadInt32(&n.lost) != 0 {
			probe(c, n)
		}
	}
	reportHealth(c, lostCause(k))
}

// lostCause says why some keys cannot be reached, or is "" if all can.
func lostCause(k *keeper) string {
	c := k.client
	servers := masters(c)
	if len(servers) == 0 {
		return "no master is known: " + k.layoutError
	}
	c.lock.Lock()
	defer c.lock.Unlock()
	for _, n := range servers {
		if atomic.LoadInt32(&n.lost) != 0 {
			if c.only != nil {
				return n.cause
			}
			return n.address + ": " + n.cause
		}
	}
	return ""
}

func probeDeadline(c *redisClient) time.Time {
	if c.settings.timeout > leastProbeTime {
		return time.Now().Add(c.settings.timeout)
	}
	return time.Now().Add(leastProbeTime)
}

// probe runs the script with a write, as a PING succeeds on a server that is
// out of memory or a replica. On success it leaves the node connected.
func probe(c *redisClient, n *node) {
	deadline := probeDeadline(c)
	link, err := dial(c, n.address, c.settings.login, deadline)
	if err == nil {
		err = runProbe(c, n, link, deadline)
		if err != nil {
			hangUp(link)
		}
	}
	if err != nil {
		atomic.AddInt64(&c.health.errors, 1)
		c.lock.Lock()
		n.cause = withoutSecrets(c.settings, err.Error())
		c.lock.Unlock()
		return
	}
	closeNode(n)
	if c.isCluster {
		setConnection(n.commands, link)
	} else {
		setConnection(n.loop, link)
		connectLane(c, n, n.scripts)
		connectLane(c, n, n.commands)
	}
	atomic.StoreInt32(&n.lost, 0)
}

// connectLane has a probe's time, which a request does not. If it fails, a request tries again.
func connectLane(c *redisClient, n *node, l *lane) {
	if link, err := dial(c, n.address, c.settings.login, probeDeadline(c)); err == nil {
		setConnection(l, link)
	}
}

func runProbe(c *redisClient, n *node, link *connection, deadline time.Time) error {
	key := c.probePrefix + probeTag(c, n)
	answer, err := demand(link, scriptCommand(c.bySource, 1, 1)+bulk(key)+c.probeArgument, deadline)
	if answer == nil {
		return err
	}
	if code := errorCode(answer); c.isCluster && (code == "MOVED" || code == "ASK") {
		return nil
	}
	fields := strings.SplitN(answer.text, " ", rowWidth+1)
	if answer.kind != replyStatus || len(fields) < rowWidth {
		return unexpectedReply(answer)
	}
	if len(fields) > rowWidth {
		return errors.New(fields[rowWidth])
	}
	return nil
}

// retireIfIdle leaves the client as if new. A handler of an old configuration
// that still gets a request connects again, and so wakes another keeper.
func retireIfIdle(k *keeper) bool {
	c := k.client
	if roundTrips := countRoundTrips(copyHealth(c.health)); roundTrips != k.roundTrips {
		k.roundTrips = roundTrips
		k.lastUse = time.Now()
	}
	servers := masters(c)
	c.lock.Lock()
	defer c.lock.Unlock()
	if atomic.LoadInt32(&c.wanted) != 0 || time.Since(k.lastUse) < idleAllowance+c.settings.timeout {
		return false
	}
	dismissGuide(k)
	for _, n := range servers {
		closeNode(n)
		atomic.StoreInt32(&n.lost, 0)
	}
	c.kept = false
	return true
}
