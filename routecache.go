package sluice

import "net/http"

const (
	maxLearnedRoutes = 1024
	maxLearnedLength = 200
)

// routeCache spares the shortcuts a search for the paths that are asked for again.
type routeCache struct {
	lock    chan bool            // held while it holds a value
	learned map[string]*endpoint // by method and path
}

func newRouteCache() *routeCache {
	return &routeCache{lock: make(chan bool, 1)}
}

// learnEndpoint is plainEndpoint, and remembers what the method and the path alone settle.
func learnEndpoint(m *middleware, r *http.Request) *endpoint {
	e := plainEndpoint(m, r)
	route := r.Method + " " + r.URL.Path
	if m.router.hasHosts || r.URL.RawPath != "" || len(route) > maxLearnedLength {
		return e
	}
	cache := m.routes
	cache.lock <- true
	if len(cache.learned)%maxLearnedRoutes == 0 {
		cache.learned = map[string]*endpoint{}
	}
	cache.learned[route] = e
	<-cache.lock
	return e
}
