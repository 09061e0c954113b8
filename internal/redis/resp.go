package redis

import (
	"bufio"
	"errors"
	"io"
	"strconv"
	"strings"
)

// The kinds of RESP2 reply, by their first byte.
const (
	replyStatus  = '+'
	replyError   = '-'
	replyInteger = ':'
	replyBulk    = '$'
	replyArray   = '*'
)

const (
	maxReplySize    = 8 << 20
	maxReplyDepth   = 8
	replyItemWeight = 64
	emptyBulk       = "$0\r\n\r\n"
	commonBulkSize  = 256
	readBufferSize  = 64 << 10 // also the longest line
)

var (
	errMalformedReply = errors.New("the reply is not RESP: is this a Redis server, and does it need TLS?")
	errHugeReply      = errors.New("the reply is larger than 8 MiB")
)

// Reply is what the server said, which may be an error of its own. A null has no
// text and no items.
type Reply struct {
	kind  rune
	Text  string
	Items []*Item // nested arrays are flat, as the interpreter mishandles recursive types
}

// Item is a value in an array.
type Item struct {
	Text string
	path []int // its index in each array around it, the outermost first
}

// bulkHeaders spares the interpreter a conversion for the lengths that keys have.
var bulkHeaders = makeBulkHeaders(commonBulkSize)

func makeBulkHeaders(count int) []string {
	headers := make([]string, count)
	for size := range headers {
		headers[size] = "$" + strconv.Itoa(size) + "\r\n"
	}
	return headers
}

// Bulk encodes one argument of a command.
func Bulk(text string) string {
	size := len(text)
	if size < commonBulkSize {
		return bulkHeaders[size] + text + "\r\n"
	}
	return longBulk(text)
}

func longBulk(text string) string {
	return "$" + strconv.Itoa(len(text)) + "\r\n" + text + "\r\n"
}

// Encode encodes a command.
func Encode(words ...string) string {
	command := "*" + strconv.Itoa(len(words)) + "\r\n"
	for _, text := range words {
		command += Bulk(text)
	}
	return command
}

// replyReader reads replies of bounded size. After an error the stream is out
// of step, and must be closed.
type replyReader struct {
	input *bufio.Reader
	room  int
	err   error
}

// readReply takes what ReadSlice gave for the reply's first line. It returns nil and sets r.err if it fails.
func readReply(r *replyReader, line []byte, err error) *Reply {
	r.room = maxReplySize
	return readValue(r, line, err, 0)
}

func readValue(r *replyReader, line []byte, err error, depth int) *Reply {
	end := len(line) - 2
	if err != nil || end < 1 || line[end] != '\r' {
		r.err = lineError(err)
		return nil
	}
	r.room -= replyItemWeight + end
	value := &Reply{kind: rune(line[0]), Text: string(line[1:end])}
	if value.kind == replyStatus || readRest(r, value, depth) {
		return value
	}
	return nil
}

func readRest(r *replyReader, value *Reply, depth int) bool {
	if value.kind == replyBulk || value.kind == replyArray {
		readSized(r, value, depth)
	} else if value.kind != replyError && value.kind != replyInteger {
		r.err = errMalformedReply
	}
	return r.err == nil
}

func lineError(err error) error {
	if err == nil || errors.Is(err, bufio.ErrBufferFull) {
		return errMalformedReply
	}
	return err
}

// readSized reads what follows a length.
func readSized(r *replyReader, value *Reply, depth int) {
	size, err := strconv.Atoi(value.Text)
	value.Text = ""
	if err != nil || size < -1 || depth == maxReplyDepth {
		r.err = errMalformedReply
	} else if size > r.room {
		r.err = errHugeReply
	} else if value.kind == replyArray {
		readItemsOf(r, value, size, depth)
	} else if size >= 0 {
		r.room -= size
		content := make([]byte, size+2)
		_, r.err = io.ReadFull(r.input, content)
		if r.err == nil && (content[size] != '\r' || content[size+1] != '\n') {
			r.err = errMalformedReply
		}
		value.Text = string(content[:size])
	}
}

func readItemsOf(r *replyReader, array *Reply, count, depth int) {
	for i := 0; i < count; i++ {
		if r.room < 0 {
			r.err = errHugeReply
			return
		}
		line, err := r.input.ReadSlice('\n')
		inner := readValue(r, line, err, depth+1)
		if inner == nil {
			return
		}
		if inner.kind != replyArray {
			array.Items = append(array.Items, &Item{Text: inner.Text, path: []int{i}})
		}
		for _, item := range inner.Items {
			item.path = append([]int{i}, item.path...)
			array.Items = append(array.Items, item)
		}
	}
}

// errorCode gives the first word of an error reply, and "" for any other.
func errorCode(answer *Reply) string {
	if answer.kind != replyError {
		return ""
	}
	code, _, _ := strings.Cut(answer.Text, " ")
	if code == "" {
		return "ERR"
	}
	return code
}
