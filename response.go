package sluice

import (
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/sluice/sluice/internal/report"
)

// These are in Go's canonical form, in which other middlewares look for them.
const (
	limitHeader     = "X-Ratelimit-Limit"
	remainingHeader = "X-Ratelimit-Remaining"
	resetHeader     = "X-Ratelimit-Reset"
)

// maxNumerals bounds the header values that respond keeps for use again.
const maxNumerals = 4096

// respond acts on the store's answers, and is the one place that says what is left of each limit.
func respond(h *hand) {
	defer report.Survive("responding")
	numerals := map[int64][]string{}
	var (
		// These are of the batch.
		b          *batch
		passages   []*passage
		numbers    []int64
		stride     int64
		isMirrored bool

		q                  *question
		rows               []int64
		step, at           int
		tightest           *check
		counters           *series
		isSampled          bool
		header             http.Header
		w                  *wording
		sets               []*quotaHeaders
		left, wait         int64
		remaining, seconds []string
		item               string
	)
	for {
		ticket := <-answered
		batchesLock <- true
		b = batches[ticket]
		delete(batches, ticket)
		<-batchesLock
		if b == nil {
			return
		}
		numbers = b.rows
		if isMirrored = b.job == nil; !isMirrored {
			if !b.job.Succeeded {
				go recoverBatch(b)
				continue
			}
			numbers = b.job.Numbers
		}
		passages = b.passages
		h.asking = passages
		stride = atomic.LoadInt64(sampleStride)
		answerLock <- true
		h.lock = answerLock

		for i, p := range passages {
			q = p.question
			if q.hasBans && !isMirrored {
				mirrorBans(p.middleware.store.redis, checksOf(passages[i:]), numbers, p.now)
				isMirrored = true
			}
			at = len(q.checks) * rowWidth
			rows = numbers[:at]
			numbers = numbers[at:]

			step = stepPass
			if tightest = q.only; tightest == nil || rows[rowVerdict] != verdictRoom {
				if tightest == nil || rows[rowVerdict] == verdictUnknown {
					tightest = conclude(q.checks, rows)
				}
				if tightest != nil && rows[tightest.at] != verdictRoom {
					p.rows = rows
					step = startRefusal(p, tightest)
					tightest = p.refusal.cause
					header = p.refusal.header
				}
			}
			if step == stepPass {
				header = p.writer.Header()
				p.header = header
				if !p.isCounted {
					counters = q.counters
					counters.allowed++
					if isSampled = counters.allowed%stride == 0; isSampled || q.settles || q.hasDryRun {
						p.rows = rows
						p.isSampled = isSampled
						step = stepWatch
						if q.settles {
							header = nil
						}
					}
				}
			}

			for _, c := range q.checks {
				w = c.limit.wording
				at = c.at
				if header == nil || (c != tightest && (w.isHidden || rows[at] > verdictBanStarted)) {
					continue
				}
				if left = w.size - rows[at+rowUsed]; left < 0 || rows[at] >= verdictBanned {
					left = 0
				}
				if remaining = numerals[left]; len(remaining) == 0 {
					remaining = addNumeral(numerals, left)
				}
				wait = rows[at+rowWait] + 999
				if seconds = numerals[wait/1000]; len(seconds) == 0 {
					seconds = addNumeral(numerals, wait/1000)
				}
				sets = w.sets
				if q.shown > 1 {
					sets = w.setsAmongOthers
				}
				for _, x := range sets {
					if (x.isPlain && c != tightest) || (len(header[x.remaining]) > 0 && keepTighter(header, x, left)) {
						continue
					}
					header[x.limit] = x.quota
					header[x.remaining] = remaining
					if x.isUnix {
						header[x.reset] = []string{strconv.FormatInt((wait+rows[at+rowStamp])/1000, 10)}
					} else {
						header[x.reset] = seconds
					}
				}
				// These follow draft-ietf-httpapi-ratelimit-headers-10.
				if w.ietfName != "" {
					item = w.ietfName + remaining[0] + ";t=" + seconds[0]
					if len(header["Ratelimit"]) == 0 {
						header["Ratelimit-Policy"] = w.ietfPolicy
						header["Ratelimit"] = []string{item}
					} else {
						addToList(header, "Ratelimit-Policy", w.ietfPolicy[0])
						addToList(header, "Ratelimit", item)
					}
				}
			}

			if step == stepRefuse {
				h.refused = append(h.refused, p)
			} else {
				p.steps <- step
			}
			passages[i] = nil
		}
		h.lock = nil
		<-answerLock
		if len(h.refused) > 0 {
			finishRefusals(h.refused)
			h.refused = nil
		}
	}
}

// addNumeral gives a header's value. Responses can share it, since adding to a full list copies it.
func addNumeral(numerals map[int64][]string, number int64) []string {
	numeral := []string{strconv.FormatInt(number, 10)}
	if len(numerals) < maxNumerals {
		numerals[number] = numeral
	}
	return numeral
}

// keepTighter takes a header with the quota of a backend or of another Sluice, perhaps of several.
// If one has no more than left, it keeps that one alone and reports true.
func keepTighter(header http.Header, h *quotaHeaders, left int64) bool {
	lines := header[h.remaining]
	kept := -1
	for i, line := range lines {
		if theirs, err := strconv.ParseInt(line, 10, 64); err == nil && theirs <= left {
			kept = i
			left = theirs
		}
	}
	for _, name := range []string{h.limit, h.remaining, h.reset} {
		if kept >= 0 && kept < len(header[name]) {
			header[name] = []string{header[name][kept]}
		} else {
			delete(header, name)
		}
	}
	return kept >= 0
}

// noticeBackendQuota makes later responses pass through settling, where they get one set of quota headers.
func noticeBackendQuota(m *middleware) {
	if atomic.SwapInt32(&m.backendHasQuota, 1) == 0 {
		forgetQuestions(m.questions)
	}
}

func addToList(header http.Header, name, item string) {
	if earlier := header[name]; len(earlier) > 0 {
		item = strings.Join(earlier, ", ") + ", " + item
	}
	header[name] = []string{item}
}
