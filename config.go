package sluice

const (
	middlewareOptions = limitSetOptions + " scope endpoints plans defaultPlan rules attributes jwt maxBodySize " +
		"clientIp ignore response redis adminPath alerts"

	defaultMaxBodySize = 1 << 20
	largestMaxBodySize = 1 << 30

	limitsNothing = "this middleware would limit nothing: set limit and window, limits, endpoints with a limit, or rules"
)

// middleware is a checked configuration. Its fields do not change once it is
// registered, and it serves every router that names it.
type middleware struct {
	name  string
	scope string

	router     *router
	routes     *routeCache
	direct     map[string]*policy
	endpoints  []*endpoint // unmatched is the last
	unmatched  *endpoint   // stands for requests that match no endpoint
	plans      *plans
	attributes *attributes
	addresses  *addressPolicy
	verifier   *verifier // nil without the jwt option
	exemptions *exemptions
	response   *responseStyle
	store      *store
	alerts     *alerts // nil without the alerts option
	refusals   *refusalCache
	tickets    *ticketBook

	mayHaveTenants bool // the tenant has a source that can be read

	maxBodySize int64
	adminPath   string
	adminToken  string // a digest
	warnings    []string
}

// configure checks what the user wrote and builds the middleware, without its
// store attached. It touches neither the network nor any shared state.
func configure(config *Config, name string, reader *optionReader) *middleware {
	top := &option{reader: reader, present: true}
	top.raw = config.Options
	root := openSection(top, middlewareOptions)

	m := &middleware{name: name, routes: newRouteCache(), refusals: newRefusalCache(), tickets: &ticketBook{lock: make(chan bool, 1)}}
	m.scope = readScope(child(root, "scope"), name)
	m.maxBodySize = readNumber(child(root, "maxBodySize"), defaultMaxBodySize, 1, largestMaxBodySize)
	m.addresses = readAddressPolicy(child(root, "clientIp"))
	m.response = readResponseStyle(child(root, "response"))
	m.store = readStore(child(root, "redis"))
	m.verifier = readVerifier(child(root, "jwt"))
	m.attributes = readAttributes(child(root, "attributes"), m.verifier, m.store.settings != nil)
	m.exemptions = readExemptions(child(root, "ignore"), m.attributes)
	m.alerts = readAlerts(child(root, "alerts"))
	m.mayHaveTenants = canBeFilled(m.attributes.tenant, m.attributes)
	readAdmin(m, child(root, "adminPath"))

	written := &writtenLimits{middleware: readLimitSet(root, m.attributes)}
	readPlans(m, root, written)
	readEndpoints(m, child(root, "endpoints"), written)
	written.rules = readRules(child(root, "rules"), m.attributes)
	if reader.err != nil {
		return nil
	}
	buildPolicies(m, written)
	addShortcuts(m)
	// Empty rules limit nothing on purpose, though a file that failed to be written looks the same.
	if child(root, "rules").present && len(written.rules) == 0 {
		m.warnings = append(m.warnings, "rules is empty, so no rule applies")
	} else if !hasLimits(m) && m.adminPath == "" {
		fail(top, limitsNothing)
	}
	return m
}

func hasLimits(m *middleware) bool {
	for _, e := range m.endpoints {
		if isLimited(e) {
			return true
		}
	}
	return false
}

func readScope(o *option, name string) string {
	if !o.present {
		return name
	}
	scope := readText(o)
	if scope == "" || len(scope) > maxNameLength {
		failValue(o, "must be 1 to 100 characters")
	}
	return scope
}
