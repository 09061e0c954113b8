package main

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"
)

const (
	idleTitle = "Idle"
	// leastIdleTime lets Traefik finish loading, and give back what it needed only for that.
	leastIdleTime = 20 * time.Second
)

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}

// reportSpeed prints Markdown, and gives the targets that were missed. A ratio is the median
// of the rounds' own ratios, so a machine that changes speed between rounds does not move it.
func reportSpeed(results []result) error {
	fmt.Printf("\n%d cores, %d rounds (%d with no target) of %d s, each after %d s of load. Each case is against the built-in limiter\n",
		runtime.NumCPU(), *rounds, roundsFor(0), *seconds, *lead)
	fmt.Print("with the same store and connections, unless it says otherwise. Pairs are the case, then what it is against.\n\n")
	fmt.Println("| Case | Ratio | Range | At least | Requests/s | p99, ms | Traefik's CPU, µs a request | Redis's CPU, µs a request | Traefik's peak, MiB |")
	fmt.Println("|---|---|---|---|---|---|---|---|---|")
	var missed []error
	for _, r := range results {
		row, a, b := r.row, r.subject, r.against
		var ratios []float64
		for round := range a.rates {
			ratios = append(ratios, a.rates[round]/b.rates[round])
		}
		least := "–"
		if row.atLeast > 0 {
			least = fmt.Sprintf("%.2f", row.atLeast)
		}
		fmt.Printf("| %s | %.2f | %.2f–%.2f | %s | %.0f / %.0f | %.1f / %.1f | %.0f / %.0f | %.1f / %.1f | %d / %d |\n",
			row.title, median(ratios), slices.Min(ratios), slices.Max(ratios), least, median(a.rates), median(b.rates),
			median(a.p99s), median(b.p99s), median(a.traefikMicroseconds), median(b.traefikMicroseconds),
			median(a.redisMicroseconds), median(b.redisMicroseconds),
			a.contender.traefik.ResidentKiB("VmHWM")/1024, b.contender.traefik.ResidentKiB("VmHWM")/1024)
		if median(ratios) < row.atLeast {
			missed = append(missed, fmt.Errorf("%s is below %s", row.title, least))
		}
	}
	return errors.Join(missed...)
}

// reportIdle compares two Traefiks that have served no request since they started.
func reportIdle(with, without *contender, started time.Time) error {
	time.Sleep(leastIdleTime - time.Since(started))
	a, b := with.traefik.ResidentKiB("VmRSS"), without.traefik.ResidentKiB("VmRSS")
	if a < 0 || b < 0 {
		return errors.New("/proc does not give Traefik's resident memory")
	}
	added := float64(a-b) / 1024
	fmt.Printf("\n%s for %.0f s, Sluice adds %.0f MiB to Traefik: %d MiB resident, against %d without the plugin. The target is at most %d.\n",
		idleTitle, time.Since(started).Seconds(), added, a/1024, b/1024, mostIdleMiB)
	if added > mostIdleMiB {
		return fmt.Errorf("the idle plugin takes over %d MiB", mostIdleMiB)
	}
	return nil
}
