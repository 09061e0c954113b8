package sluice

import (
	"errors"
	"strconv"
	"strings"
	"time"
)

// callScript sends an EVALSHA, and gives the expected number of fields or noAnswer.
func callScript(c *redisClient, n *node, link *connection, command string, expected int, deadline time.Time) []string {
	answer := exchange(link, command, 1, deadline)
	if answer != nil && answer.kind == replyStatus {
		if fields := strings.Split(answer.text, " "); len(fields) == expected {
			return fields
		}
	}
	return recoverScript(c, n, link, command, expected, deadline, answer)
}

// recoverScript takes any answer but the usual one.
func recoverScript(c *redisClient, n *node, link *connection, command string, expected int, deadline time.Time, answer *reply) []string {
	// After NOSCRIPT nothing has run, so the call may be sent again.
	if answer != nil && errorCode(answer) == "NOSCRIPT" {
		answer = exchange(link, strings.Replace(command, c.bySHA, c.bySource, 1), 1, deadline)
	}
	if answer == nil {
		markLost(c, n, link.cause.Error())
		return noAnswer
	}
	return scriptFields(c, n, answer, expected)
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
