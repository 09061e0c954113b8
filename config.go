package sluice

import (
	"strings"

	"github.com/sluice/sluice/internal/clientip"
	"github.com/sluice/sluice/internal/jwt"
	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/route"
	"github.com/sluice/sluice/internal/txt"
)

const (
	middlewareOptions = limitSetOptions + " scope endpoints plans defaultPlan rules attributes jwt maxBodySize " +
		"clientIp ignore deny response redis adminPath alerts"

	// A mistake in these sections, or in these options of a limit, changes nothing about which limits apply.
	asideFromLimits = "scope attributes jwt maxBodySize clientIp ignore response redis adminPath alerts"
	asideInLimits   = "identifier identifierType onMissing countStatus dryRun banScope cost message error"

	defaultMaxBodySize = 1 << 20
	largestMaxBodySize = 1 << 30

	limitsNothing = "this middleware would limit nothing: set limit and window, limits, endpoints with a limit, or rules"
)

// middleware is a checked configuration. Its fields do not change once it is
// registered, and it serves every router that names it.
type middleware struct {
	name  string
	scope string

	routes      *route.Table
	endpoints   []*endpoint // unmatched is the last
	plans       *plans
	attributes  *attributes
	addresses   *clientip.Policy
	verifier    *jwt.Verifier // nil without the jwt option
	exemptions  *callerList   // nil if it names nobody, as is the next
	denials     *callerList
	response    *responseStyle
	store       *store
	alerts      *alerts // nil without the alerts option
	questions   *questionCache
	tokenCookie *source  // nil without jwt.cookie
	tokens      *symptom // nil without the jwt option

	orderView *orderView // changes, under orders.lock
	ordered   chan bool  // holds a value while there is a view

	hasPlans       bool
	mayHaveTenants bool // the tenant has a source that can be read
	// backendHasQuota is set once a backend has been seen to send quota headers of its own.
	backendHasQuota int32 // atomic
	attendsRefusals bool

	maxBodySize   int64
	adminPath     string
	pastAdminPath string // all that starts with adminPath is below it, and two comparisons cost less than HasPrefix
	adminToken    string // a digest
}

// configure checks what the user wrote and builds the middleware, without its
// store attached. It touches neither the network nor any shared state.
func configure(config *Config, name string, reader *option.Reader) *middleware {
	reader.Provider = name[strings.LastIndexByte(name, '@')+1:]
	top := &option.Option{Reader: reader, Present: true}
	top.Raw = config.Options
	root := option.OpenSection(top, middlewareOptions)

	m := &middleware{name: name, questions: sharedQuestions, ordered: make(chan bool, 1)}
	m.scope = readScope(option.Child(root, "scope"), name)
	m.maxBodySize = option.ReadNumber(option.Child(root, "maxBodySize"), defaultMaxBodySize, 1, largestMaxBodySize)
	m.addresses = clientip.ReadPolicy(option.Child(root, "clientIp"))
	m.response = readResponseStyle(option.Child(root, "response"))
	m.store = readStore(option.Child(root, "redis"), m.scope)
	m.verifier = jwt.ReadVerifier(option.Child(root, "jwt"))
	adoptVerifier(m)
	option.FailIfReordered(option.Child(root, "attributes"))
	m.attributes = readAttributes(option.Child(root, "attributes"), m.verifier, m.store.settings != nil || option.HasFailed(option.Child(root, "redis")))
	m.exemptions = readCallerList(option.Child(root, "ignore"), "ips userIds emails", m.attributes)
	m.denials = readCallerList(option.Child(root, "deny"), "ips userIds", m.attributes)
	m.alerts = readAlerts(option.Child(root, "alerts"))
	m.mayHaveTenants = canBeFilled(m.attributes.tenant, m.attributes)
	m.attendsRefusals = m.alerts != nil || m.response.origins != nil
	readAdmin(m, option.Child(root, "adminPath"))

	written := &writtenLimits{middleware: readLimitSet(root, m.attributes)}
	readPlans(m, root, written)
	m.hasPlans = len(m.plans.names) > 1
	readEndpoints(m, option.Child(root, "endpoints"), written)
	written.rules = readRules(option.Child(root, "rules"), m.attributes)
	buildPolicies(m, written)
	finishEndpoints(m)
	// Empty rules limit nothing on purpose, though a file that failed to be written looks the same.
	if option.Child(root, "rules").Present && len(written.rules) == 0 {
		if !mayFollow(top) {
			option.Warn(top, "rules is empty, so no rule applies")
		}
	} else if !hasLimits(m) && m.adminPath == "" && m.denials == nil {
		option.Fail(top, limitsNothing)
	}
	return m
}

// mayFollow reports whether an earlier mistake may have changed which limits apply
// at a place, and so may be the only cause of what else seems wrong there.
func mayFollow(o *option.Option) bool {
	here := strings.Split(strings.ToLower(o.Path), ".")
	for _, mistake := range o.Reader.Mistakes {
		there := strings.Split(strings.ToLower(mistake.Path), ".")
		isElsewhere := len(here) > 1 && len(there) > 1 && here[0] == "endpoints" && there[0] == "endpoints" && here[1] != there[1]
		isAside := txt.FindFolded(strings.Fields(asideFromLimits), there[0]) != "" || txt.FindFolded(strings.Fields(asideInLimits), there[len(there)-1]) != ""
		if !mistake.Mended && !isElsewhere && !isAside {
			return true
		}
	}
	return false
}

// lostLimits reports whether a section of limits could not be read, so that later levels had nothing to inherit.
func lostLimits(reader *option.Reader) bool {
	for _, mistake := range reader.Mistakes {
		if strings.HasPrefix(mistake.Problem, option.NoSection) && strings.Contains(strings.ToLower(mistake.Path), "limits") {
			return true
		}
	}
	return false
}

func hasLimits(m *middleware) bool {
	for _, e := range m.endpoints {
		if isLimited(e) {
			return true
		}
	}
	return false
}

func readScope(o *option.Option, name string) string {
	if !o.Present {
		return name
	}
	scope := option.ReadText(o)
	if scope == "" || len(scope) > txt.MaxNameLength {
		option.FailValue(o, "must be 1 to 100 characters")
	}
	return scope
}
