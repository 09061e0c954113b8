package sluice

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"
)

// connection is one RESP connection, for one exchange at a time. A goroutine
// reads from it all the while, so a close by an idle server is noticed before
// the next command is written, when it is still certain that nothing was sent.
type connection struct {
	socket  net.Conn
	replies chan *reply // closed when the connection ends
	awaited int32       // atomic; negative once the connection has ended
	sentAt  int64       // atomic; nanoseconds after started
	cause   error       // why it ended; set before replies is closed
}

const (
	connectionEnded = -1 << 30
	// maxAwaited lets the reader hand over every reply to a batch without waiting.
	maxAwaited = maxBatchFields + 2
)

var (
	started    = time.Now()
	noDeadline time.Time
)

func dial(c *redisClient, address string, who *login, deadline time.Time) (*connection, error) {
	settings := c.settings
	dialer := &net.Dialer{Deadline: deadline}
	var socket net.Conn
	var err error
	if settings.tls != nil {
		secure := &tls.Dialer{NetDialer: dialer, Config: settings.tls}
		socket, err = secure.Dial(settings.network, address)
	} else {
		socket, err = dialer.Dial(settings.network, address)
	}
	if err != nil {
		return nil, err
	}
	link := &connection{socket: socket, replies: make(chan *reply, maxAwaited)}
	go readReplies(link, c.health)
	if err = logIn(link, who, deadline); err != nil {
		hangUp(link)
		return nil, err
	}
	return link, nil
}

func logIn(c *connection, who *login, deadline time.Time) error {
	var commands []string
	if who.username != "" && (who.username != "default" || who.password != "") {
		commands = append(commands, encodeCommand("AUTH", who.username, who.password))
	} else if who.password != "" {
		commands = append(commands, encodeCommand("AUTH", who.password))
	}
	if who.database != 0 {
		commands = append(commands, encodeCommand("SELECT", decimal(who.database)))
	}
	for _, command := range commands {
		if _, err := demand(c, command, deadline); err != nil {
			return err
		}
	}
	return nil
}

// readReplies also does all the work of a round trip that it can, since a
// function that never returns is the cheapest place for it in the interpreter.
func readReplies(c *connection, health *redisHealth) {
	defer survive("reading from Redis")
	defer endConnection(c)
	reader := &replyReader{input: bufio.NewReaderSize(c.socket, readBufferSize)}
	socket := c.socket
	for {
		answer := readReply(reader)
		if answer == nil {
			c.cause = reader.err
			return
		}
		left := atomic.AddInt32(&c.awaited, -1)
		if left < 0 {
			c.cause = unaskedReply(answer)
			return
		}
		if left > 0 {
			c.replies <- answer
			continue
		}
		_ = socket.SetDeadline(noDeadline)
		latency := int64(time.Since(started)) - atomic.LoadInt64(&c.sentAt)
		c.replies <- answer
		recordLatency(health, latency)
	}
}

func unaskedReply(answer *reply) error {
	if answer.kind == replyError {
		return errors.New(answer.text) // such as "max number of clients reached"
	}
	return errors.New("the server sent a reply that nobody asked for")
}

func endConnection(c *connection) {
	if c.cause == nil || errors.Is(c.cause, io.EOF) || errors.Is(c.cause, net.ErrClosed) {
		c.cause = errors.New("the connection was closed")
	}
	hangUp(c)
	close(c.replies)
}

func hangUp(c *connection) {
	atomic.StoreInt32(&c.awaited, connectionEnded)
	_ = c.socket.Close()
}

// exchange writes count commands and gives the first reply; nextReply gives the
// others. After a nil reply, c.cause says why. The commands may then have run,
// and the connection is closed, so that no late reply is taken for another's.
func exchange(c *connection, commands string, count int, deadline time.Time) *reply {
	atomic.StoreInt64(&c.sentAt, int64(time.Since(started)))
	atomic.AddInt32(&c.awaited, int32(count))
	_ = c.socket.SetDeadline(deadline)
	if _, err := c.socket.Write([]byte(commands)); err != nil {
		hangUp(c)
	}
	answer := <-c.replies
	return answer
}

func nextReply(c *connection) *reply {
	answer := <-c.replies
	return answer
}

// demand is exchange for one command, for which the server's error is an error too.
func demand(c *connection, command string, deadline time.Time) (*reply, error) {
	answer := exchange(c, command, 1, deadline)
	if answer == nil {
		return nil, c.cause
	}
	if answer.kind == replyError {
		return answer, errors.New(answer.text)
	}
	return answer, nil
}
