package sluice

import (
	"errors"
	"strconv"
	"strings"
	"time"
)

// scriptRun is one call of the script, as it was sent.
type scriptRun struct {
	command  string
	expected int // fields of the reply
	deadline time.Time
}

// recoverScript takes any answer but the usual one, and gives the fields or noAnswer.
func recoverScript(c *redisClient, n *node, link *connection, run *scriptRun, answer *reply) []string {
	// After NOSCRIPT nothing has run, so the call may be sent again.
	if answer != nil && errorCode(answer) == "NOSCRIPT" {
		answer = exchange(link, strings.Replace(run.command, c.bySHA, c.bySource, 1), 1, run.deadline)
	}
	if answer == nil {
		markLost(c, n, link.cause.Error())
		return noAnswer
	}
	return scriptFields(c, n, answer, run.expected)
}

// scriptCommand is all of an EVAL or EVALSHA before its keys.
func scriptCommand(script string, keyCount, argumentCount int) string {
	return "*" + strconv.Itoa(3+keyCount+argumentCount) + "\r\n" + script + bulk(strconv.Itoa(keyCount))
}

// scriptFields splits the script's reply, which may end in the text of an error, or
// gives noAnswer. A failure of single calls shows in their rows.
func scriptFields(c *redisClient, n *node, answer *reply, expected int) []string {
	fields := strings.SplitN(answer.text, " ", expected+1)
	if answer.kind != replyStatus || len(fields) < expected {
		markLost(c, n, unexpectedReply(answer).Error())
		return noAnswer
	}
	if len(fields) == expected {
		return fields
	}
	// The calls before the failure have run, so their rows stand.
	if cause := fields[expected]; isUnableToServe(cause) {
		markLost(c, n, cause)
	} else {
		noteRedisError(c, cause)
	}
	return fields
}

func unexpectedReply(answer *reply) error {
	switch errorCode(answer) {
	case "":
		return errors.New("the reply is not the script's")
	case "MOVED", "ASK", "CROSSSLOT":
		return errors.New(answer.text + ": this is a Redis Cluster, so list it under redis.cluster")
	}
	return errors.New(answer.text)
}

// isUnableToServe reports an error about the server's state, which the next call would get too.
func isUnableToServe(cause string) bool {
	for _, text := range strings.Fields(cause) {
		switch strings.TrimPrefix(text, "-") {
		case "OOM", "READONLY", "MISCONF", "NOREPLICAS", "LOADING", "BUSY", "MASTERDOWN", "CLUSTERDOWN", "NOAUTH", "WRONGPASS":
			return true
		}
	}
	return false
}
