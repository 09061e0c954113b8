package sluice

import (
	"sort"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/report"
	"github.com/sluice/sluice/internal/txt"
)

const (
	leastEvidence = 20 // requests
	// evidenceLifetime keeps a long healthy past from hiding a new fault.
	evidenceLifetime = 5 * option.Minute
	warningPause     = option.Hour
	clientsKept      = 20
	clientLifetime   = option.Hour
)

var clientsLock = &sync.Mutex{}

// ailment is a mistake in a configuration that only traffic shows.
type ailment struct {
	kind     string
	text     string
	mends    map[string]string // by cause, with "" for any other
	oneCause bool              // nine requests in ten must show the same cause, and not just most of them any
}

// symptom counts the requests of one scope that bear on an ailment, by way of their questions' tallies.
type symptom struct {
	ailment *ailment
	scope   string
	subject string            // the limit, endpoint or Redis, if it is about one
	watched int32             // atomic; see noteIdentifier
	counts  map[string]*int64 // by cause, with "" for requests that are well; arrivalLock guards those that are tallies
	clients map[string]int64  // when some recent addresses were last seen, negated if they failed; guarded by clientsLock

	// The lock of metrics guards these.
	judged     map[string]int64 // the counts that are no longer evidence
	judgedAt   int64
	quietUntil int64
	mend       string // for an ailment whose mend depends on the options
	finding    string // what is wrong and its mend, or ""
	evidence   string // more fields for the audit log
}

// findSymptom needs the lock of metrics. A symptom outlives reloads.
func findSymptom(a *ailment, scope, subject string) *symptom {
	key := a.kind + " " + scope + " " + subject
	if metrics.symptoms[key] == nil {
		metrics.symptoms[key] = newSymptom(a, scope)
		metrics.symptoms[key].subject = subject
	}
	return metrics.symptoms[key]
}

func newSymptom(a *ailment, scope string) *symptom {
	s := &symptom{ailment: a, scope: scope, counts: map[string]*int64{"": new(int64)}, clients: map[string]int64{}}
	for cause := range a.mends {
		s.counts[cause] = new(int64)
	}
	return s
}

// addTallyOnce has each request with the visit's question add 1 to the counter.
func addTallyOnce(v *visit, counter *int64) {
	for _, known := range v.tallies {
		if known == counter {
			return
		}
	}
	v.tallies = append(v.tallies, counter)
}

// noteFailure counts each request with the visit's question. Clients that are well are
// known from samples alone, so under load those that fail are thinned alike.
func noteFailure(v *visit, s *symptom, cause string) {
	addTallyOnce(v, s.counts[cause])
	noteClient(s, addressCaller(v), -v.now, readCount(arrivalLock, s.counts[cause])%atomic.LoadInt64(sampleStride) == 0)
}

func noteClient(s *symptom, address string, seen int64, mayDisplace bool) {
	clientsLock.Lock()
	defer clientsLock.Unlock()
	if s.clients[address] == 0 && len(s.clients) >= clientsKept {
		if !mayDisplace {
			return
		}
		for other := range s.clients {
			delete(s.clients, other)
			break
		}
	}
	s.clients[strings.Clone(address)] = seen
}

// othersAreWell tells a bot or a stuck tab from a wrong set-up. A lone client has no others.
func othersAreWell(s *symptom, now int64) bool {
	clientsLock.Lock()
	defer clientsLock.Unlock()
	well := 0
	for address, seen := range s.clients {
		if now-seen < clientLifetime && seen > 0 {
			well++
		} else if seen > 0 || now+seen >= clientLifetime {
			delete(s.clients, address)
		}
	}
	return len(s.clients) > 1 && 2*well >= len(s.clients)
}

// diagnose warns of each ailment that most of a scope's recent requests and clients show.
func diagnose(now int64) {
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	for _, s := range metrics.symptoms {
		examine(s, now)
	}
}

func countsOf(s *symptom) map[string]int64 {
	counts := map[string]int64{}
	for cause, counter := range s.counts {
		counts[cause] = readCount(arrivalLock, counter)
	}
	return counts
}

// examine lets a finding stand until there is enough new evidence.
func examine(s *symptom, now int64) {
	counts := countsOf(s)
	commonest := ""
	most := int64(0)
	total := int64(0)
	for cause, count := range counts {
		recent := count - s.judged[cause]
		total += recent
		if cause != "" && recent > most {
			commonest = cause
			most = recent
		}
	}
	a := s.ailment
	failed := total - (counts[""] - s.judged[""])
	if total >= leastEvidence {
		s.finding = ""
		if 2*failed > total && (!a.oneCause || 10*most >= 9*total) && !othersAreWell(s, now) {
			s.finding = strings.NewReplacer("{cause}", commonest, "{subject}", s.subject, "{mend}", s.mend).Replace(a.text + "; " + txt.Or(a.mends[commonest], a.mends[""]))
			s.evidence = txt.TextField("cause", commonest) + "," + txt.NumberField("count", failed) + "," + txt.NumberField("of", total) + ","
		}
		if s.finding != "" || now-s.judgedAt >= evidenceLifetime {
			s.judged = counts
			s.judgedAt = now
		}
	}
	if s.finding != "" && now >= s.quietUntil {
		s.quietUntil = now + warningPause
		report.Audit("warning", warningFields(s))
	}
}

func warningFields(s *symptom) string {
	return txt.TextField("kind", s.ailment.kind) + "," + txt.TextField("scope", s.scope) + "," + s.evidence + txt.TextField("subject", s.subject) + "," + txt.TextField("text", s.finding)
}

// standingWarnings gives them as JSON objects, and as samples of a metric.
func standingWarnings() ([]string, []string) {
	var objects []string
	var samples []string
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	for _, s := range metrics.symptoms {
		if s.finding != "" {
			objects = append(objects, "{"+warningFields(s)+"}")
			samples = append(samples, report.Sample(report.Label("kind", s.ailment.kind)+","+report.Label("scope", s.scope)+","+report.Label("subject", s.subject), 1))
		}
	}
	sort.Strings(objects)
	return objects, samples
}
