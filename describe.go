package sluice

import (
	"strings"

	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/txt"
)

// Describe checks a configuration as New does, without connecting to anything,
// and says in plain words what applies at each endpoint.
func Describe(config *Config, name string) (string, error) {
	text, reader := Inspect(config, name)
	if reader.Err != nil {
		return "", reader.Err
	}
	for _, warning := range reader.Warnings {
		text += "  warning: " + warning.Text + "\n"
	}
	return text, nil
}

// Inspect is Describe for the sluice command, which finds the line of each mistake and warning by its path.
func Inspect(config *Config, name string) (string, *option.Reader) {
	reader := &option.Reader{Environment: map[string]string{}}
	m := configure(config, name, reader)
	if reader.Err != nil {
		return "", reader
	}
	text := name + " counts in this Traefik's memory\n"
	if m.store.settings != nil {
		text = name + " counts in Redis at " + m.store.settings.Label + "\n"
	}
	if m.adminPath != "" {
		text += "  the dashboard and the metrics are under " + m.adminPath + "\n"
	}
	for _, choice := range m.plans.choices {
		text += "  the plan " + m.plans.names[choice.plan] + " applies when " + choice.text + "\n"
	}
	for _, e := range m.endpoints {
		heading := e.name + " (" + strings.Join(patternTexts(e), ", ") + ")"
		if e == unmatched(m) {
			heading = "any other request"
			if len(m.endpoints) == 1 {
				heading = "every request"
			}
		}
		text += "  " + heading + "\n    " + strings.Join(describeEndpoint(e), "\n    ") + "\n"
	}
	return text, reader
}

func patternTexts(e *endpoint) []string {
	var written []string
	for _, p := range e.patterns {
		written = append(written, p.Text)
	}
	return written
}

// describeEndpoint gives a line for each limit, and names the plans if they differ.
func describeEndpoint(e *endpoint) []string {
	if e.skip {
		return []string{"no limit or ban applies"}
	}
	if !differsByPlan(e) {
		return describePolicy(e.policies[0])
	}
	var byPlan []string
	for _, p := range e.policies {
		for _, text := range describePolicy(p) {
			byPlan = append(byPlan, "["+txt.Or(p.plan, "no plan")+"] "+text)
		}
	}
	return byPlan
}

func differsByPlan(e *endpoint) bool {
	for _, p := range e.policies[1:] {
		if strings.Join(describePolicy(p), "\n") != strings.Join(describePolicy(e.policies[0]), "\n") {
			return true
		}
	}
	return false
}

func describePolicy(p *policy) []string {
	var lines []string
	for _, l := range p.limits {
		if !l.guard {
			lines = append(lines, describeLimit(l, p.endpoint))
		}
	}
	if len(lines) == 0 {
		return []string{"not limited"}
	}
	return lines
}

func describeLimit(l *limit, endpoint string) string {
	who := " for each " + strings.ReplaceAll(l.identifier.name, "+", " and ")
	if l.identifier.name == sourceGlobal {
		who = " for everyone together"
	}
	clauses := []string{txt.Decimal(l.count) + " " + describeWindow(l) + who}
	switch l.algorithm {
	case algorithmFixed:
		clauses = append(clauses, "in fixed windows")
	case algorithmBucket:
		clauses = append(clauses, "in bursts of up to "+txt.Decimal(l.size))
	}
	if l.endpoint != endpoint {
		clauses = append(clauses, "shared with other endpoints")
	}
	if l.cost > 1 {
		clauses = append(clauses, txt.Decimal(l.cost)+" for each request")
	}
	if l.statuses != nil {
		clauses = append(clauses, "counting only status "+l.statuses.text)
	}
	if l.upFront == 0 {
		clauses[len(clauses)-1] += " once it is known"
	}
	if l.costHeader != "" {
		clauses = append(clauses, "at the cost in "+l.costHeader)
	}
	if l.resets != nil {
		clauses = append(clauses, "cleared by status "+l.resets.text)
	}
	if l.maxDelay > 0 {
		clauses = append(clauses, "holding a request for up to "+option.FormatDuration(l.maxDelay))
	}
	if l.ban > 0 {
		clauses = append(clauses, "then banned for "+option.FormatDuration(l.ban))
		if l.banEverywhere {
			clauses[len(clauses)-1] += " everywhere"
		}
	}
	text := strings.Join(clauses, ", ") + describeOnMissing(l)
	if l.dryRun {
		text += " (dry run: refuses nobody)"
	}
	if l.name != defaultLimitName {
		text = l.name + ": " + text
	}
	return text
}

func describeWindow(l *limit) string {
	if l.algorithm == algorithmConcurrent {
		return "at once"
	}
	if l.calendar != nil {
		return "per calendar " + calendarUnits[l.window] + " (" + l.calendar.zone.String() + ")"
	}
	return "per " + option.FormatDuration(l.window)
}

func describeOnMissing(l *limit) string {
	if l.identifier == byAddress || l.identifier.name == sourceGlobal {
		return ""
	}
	switch l.onMissing {
	case onMissingSkip:
		return "; without one, not counted"
	case onMissingReject:
		return "; without one, rejected"
	}
	return "; without one, by ip"
}
