// Command bench compares Sluice with Traefik's built-in limiter, with wrk on loopback.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
)

var (
	rounds  = flag.Int("rounds", 7, "how often each variant runs")
	seconds = flag.Int("seconds", 4, "the length of each run")
	only    = flag.String("only", "", "run the rows whose title matches this expression")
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
	filter, err := regexp.Compile("(?i)" + *only)
	if err != nil {
		return err
	}
	rows := slices.DeleteFunc(comparisons, func(c comparison) bool { return !filter.MatchString(c.title) })
	all, err := variants()
	if err != nil {
		return err
	}
	directory, err := os.MkdirTemp("", "sluice-bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(directory)
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok") }))
	defer backend.Close()

	var field []*contender
	for _, v := range all {
		if !slices.ContainsFunc(rows, func(c comparison) bool { return c.subject == v.name || c.against == v.name }) {
			continue
		}
		c := &contender{variant: v}
		defer c.stop()
		if err := c.start(filepath.Join(directory, v.name), backend.URL); err != nil {
			return err
		}
		field = append(field, c)
	}
	if err := race(field); err != nil {
		return err
	}
	missed := report(rows, field)
	if *profile != "" {
		for _, c := range field {
			if err := c.writeProfile(filepath.Join(*profile, c.name+".pprof")); err != nil {
				return err
			}
		}
	}
	return missed
}

// race warms each contender up, and then interleaves their runs, there and back.
func race(field []*contender) error {
	for round := 0; round <= *rounds; round++ {
		log.Printf("round %d of %d", round, *rounds)
		for _, c := range field {
			// A flood is measured once it is under way.
			if c.refuses {
				if err := c.load(1, false); err != nil {
					return err
				}
			}
			if err := c.load(*seconds, round > 0); err != nil {
				return err
			}
		}
		slices.Reverse(field)
	}
	return nil
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}

// report prints Markdown. A ratio is the median of the rounds' own ratios, so a
// machine that changes speed between rounds does not move it.
func report(rows []comparison, field []*contender) error {
	find := func(name string) *contender {
		return field[slices.IndexFunc(field, func(c *contender) bool { return c.name == name })]
	}
	fmt.Printf("\n%d cores, %d rounds of %d s. Pairs are the case, then what it is against.\n\n", runtime.NumCPU(), *rounds, *seconds)
	fmt.Println("| Case | Against | Ratio | Range | At least | Requests/s | p99, ms | Traefik, MiB | Redis CPU, µs a request |")
	fmt.Println("|---|---|---|---|---|---|---|---|---|")
	var missed []error
	for _, row := range rows {
		a, b := find(row.subject), find(row.against)
		var ratios []float64
		for round := range a.rates {
			ratios = append(ratios, a.rates[round]/b.rates[round])
		}
		least := "–"
		if row.atLeast > 0 {
			least = fmt.Sprintf("%.2f", row.atLeast)
		}
		fmt.Printf("| %s | %s | %.2f | %.2f–%.2f | %s | %.0f / %.0f | %.1f / %.1f | %d / %d | %.1f / %.1f |\n",
			row.title, row.against, median(ratios), slices.Min(ratios), slices.Max(ratios), least, median(a.rates), median(b.rates),
			median(a.p99s), median(b.p99s), a.traefik.ResidentKiB("VmHWM")/1024, b.traefik.ResidentKiB("VmHWM")/1024,
			median(a.redisMicroseconds), median(b.redisMicroseconds))
		if median(ratios) < row.atLeast {
			missed = append(missed, fmt.Errorf("%s is below %s", row.title, least))
		}
	}
	return errors.Join(missed...)
}
