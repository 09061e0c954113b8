// Command bench compares Sluice with Traefik's built-in limiter, with wrk on loopback.
package main

import (
	"errors"
	"flag"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"
)

var (
	rounds  = flag.Int("rounds", 11, "the pairs of runs in a row with a target; other rows get a third as many")
	seconds = flag.Int("seconds", 2, "the length of each run")
	lead    = flag.Int("lead", 1, "the seconds of load before each run that are not measured, since its Traefik has been idle")
	only    = flag.String("only", "", "run the rows whose title matches this expression; the memory figure's title is "+idleTitle)
	profile = flag.String("profile", "", "write a CPU profile of each Traefik to this folder")
)

func main() {
	flag.Parse()
	log.SetFlags(0)
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	if *rounds < 1 || *seconds < 1 {
		return errors.New("-rounds and -seconds must be at least 1")
	}
	filter, err := regexp.Compile("(?i)" + *only)
	if err != nil {
		return err
	}
	rows, err := comparisons()
	if err != nil {
		return err
	}
	rows = slices.DeleteFunc(rows, func(c comparison) bool { return !filter.MatchString(c.title) })
	field := lineUp(rows)
	var idle []*contender
	if filter.MatchString(idleTitle) {
		idle = []*contender{{name: "idle", variant: sluice(allows)}, {name: "idle-against", variant: noMiddleware.alone()}}
	}
	everyone := slices.Concat(idle, field)
	if len(everyone) == 0 {
		return errors.New("no row's title matches -only")
	}

	directory, err := os.MkdirTemp("", "sluice-bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(directory)
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok") }))
	defer backend.Close()
	for _, c := range everyone {
		defer c.stop()
	}
	if err := startAll(everyone, directory, backend.URL); err != nil {
		return err
	}
	started := time.Now()

	var missed error
	if len(field) > 0 {
		results, err := raceAll(rows, field)
		if err != nil {
			return err
		}
		missed = reportSpeed(results)
	}
	if len(idle) > 0 {
		missed = errors.Join(missed, reportIdle(idle[0], idle[1], started))
	}
	return errors.Join(missed, writeProfiles(field))
}

var notInNames = regexp.MustCompile(`[^a-z0-9]+`)

// lineUp gives each variant once.
func lineUp(rows []comparison) []*contender {
	var field []*contender
	add := func(v variant, title string) {
		if find(field, v) == nil {
			field = append(field, &contender{variant: v, name: strings.Trim(notInNames.ReplaceAllString(strings.ToLower(title), "-"), "-")})
		}
	}
	for _, row := range rows {
		add(row.subject, row.title)
		add(row.against, "against "+row.title)
	}
	return field
}

func find(field []*contender, v variant) *contender {
	for _, c := range field {
		if c.variant == v {
			return c
		}
	}
	return nil
}

// startAll starts a few at a time, since a start is part work and part waiting.
func startAll(contenders []*contender, directory, backend string) error {
	failures := make([]error, len(contenders))
	turns := make(chan struct{}, 4)
	var starting sync.WaitGroup
	for i, c := range contenders {
		turns <- struct{}{}
		starting.Go(func() {
			failures[i] = c.start(directory, backend)
			<-turns
		})
	}
	starting.Wait()
	return errors.Join(failures...)
}

func writeProfiles(field []*contender) error {
	if *profile == "" {
		return nil
	}
	if err := os.MkdirAll(*profile, 0o750); err != nil {
		return err
	}
	for _, c := range field {
		file := filepath.Join(*profile, c.name+".pprof")
		if err := c.writeProfile(file); err != nil {
			return err
		}
		log.Print("wrote ", file)
	}
	return nil
}
