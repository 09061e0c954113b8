package main

import (
	"log"
	"slices"
)

// figures is what one contender's runs in one row gave, a value for each run.
type figures struct {
	contender *contender

	rates, p99s, traefikMicroseconds, redisMicroseconds []float64
}

// result is a row that has run.
type result struct {
	row              comparison
	subject, against *figures
}

func raceAll(rows []comparison, field []*contender) ([]result, error) {
	log.Print("warming up")
	for _, c := range field {
		if err := c.warmUp(); err != nil {
			return nil, err
		}
	}
	var results []result
	for i, row := range rows {
		log.Printf("row %d of %d: %s", i+1, len(rows), row.title)
		r := result{row, &figures{contender: find(field, row.subject)}, &figures{contender: find(field, row.against)}}
		if err := race(r); err != nil {
			return nil, err
		}
		results = append(results, r)
	}
	return results, nil
}

// race has a row's two contenders take short turns, there and back, so that both meet the machine at the same speed.
func race(r result) error {
	pair := []*figures{r.subject, r.against}
	for range roundsFor(r.row.atLeast) {
		for _, f := range pair {
			if err := f.contender.measure(*seconds, f); err != nil {
				return err
			}
		}
		slices.Reverse(pair)
	}
	return nil
}

func roundsFor(target float64) int {
	if target > 0 {
		return *rounds
	}
	return max(*rounds/3, 1)
}
