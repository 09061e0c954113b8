package redis

import (
	"bufio"
	"fmt"
	"strings"
	"testing"

	"github.com/sluice/sluice/internal/testkit"
	"github.com/sluice/sluice/internal/txt"
)

func nextReply(r *replyReader) *Reply {
	line, err := r.input.ReadSlice('\n')
	return readReply(r, line, err)
}

func wireReader(wire string) *replyReader {
	return &replyReader{input: bufio.NewReaderSize(strings.NewReader(wire), readBufferSize)}
}

func parseWire(wire string) string {
	reader := wireReader(wire)
	answer := nextReply(reader)
	if answer == nil {
		return "error: " + reader.err.Error()
	}
	text := string(answer.kind) + answer.Text
	for _, item := range answer.Items {
		text += fmt.Sprint(" ", item.path, item.Text)
	}
	return text
}

func TestRepliesOnTheWire(t *testing.T) {
	malformed := "error: " + errMalformedReply.Error()
	huge := "error: " + errHugeReply.Error()
	for wire, want := range map[string]string{
		"+OK\r\n": "+OK", "-ERR no\r\n": "-ERR no", ":-7\r\n": ":-7", "$4\r\na\r\nb\r\n": "$a\r\nb", "$0\r\n\r\n": "$", "$-1\r\n": "$", "*-1\r\n": "*",
		"*2\r\n:1\r\n*2\r\n+a\r\n$1\r\nb\r\n": "* [0]1 [1 0]a [1 1]b",
		"":                                    "error: EOF", "$5\r\nab": "error: unexpected EOF", "*2\r\n:1\r\n": "error: EOF",
		"HTTP/1.1 400\r\n": malformed, "+OK\n": malformed, "\r\n": malformed, "$-2\r\n": malformed, "$x\r\n": malformed, "$1\r\nabc": malformed,
		strings.Repeat("*1\r\n", 20): malformed, "+" + strings.Repeat("a", readBufferSize): malformed,
		"$999999999\r\n": huge, "*999999999\r\n": huge,
	} {
		testkit.Equal(t, txt.Shorten(wire, 40), parseWire(wire), want)
	}
	testkit.Equal(t, "a command", Encode("GET", "a\r\nb"), "*2\r\n$3\r\nGET\r\n$4\r\na\r\nb\r\n")
}

func FuzzReply(f *testing.F) {
	for _, seed := range []string{"+OK\r\n", "$3\r\nabc\r\n", "*2\r\n*0\r\n:1\r\n", "*1\r\n*3\r\n:0\r\n:9\r\n*2\r\n$0\r\n\r\n:7000\r\n", "-MOVED 1 :1\r\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, wire string) {
		if answer := nextReply(wireReader(wire)); answer != nil {
			c := NewClient(&Settings{login: &login{}, sentinelLogin: &login{}}, "", func(cause string) {})
			if adoptSlots(c, answer, "127.0.0.1:1") == nil {
				redirectedNode(c, "127.0.0.1:1", answer.Text, 0, false)
			}
		}
		if len(wire) < maxReplySize/2 {
			testkit.Equal(t, "as a bulk string", parseWire(Bulk(wire)), "$"+wire)
		}
	})
}
