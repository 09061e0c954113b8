// Package sluice is a Traefik middleware that limits requests per endpoint,
// with counts shared in Redis.
//
// Traefik interprets this package with Yaegi, where a method call costs about
// six function calls. That is why the code is written as plain functions.
// docs/contributing.md lists the constructs that the interpreter gets wrong.
package sluice

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/sluice/sluice/internal/txt"
)

// Config holds the options as Traefik decoded them. They stay undecoded until
// New, so that an unknown option can be named instead of dropped.
type Config struct {
	Options map[string]any `mapstructure:",remain"`
}

// CreateConfig returns an empty configuration for Traefik to fill.
func CreateConfig() *Config {
	return &Config{}
}

// New returns the middleware for one router. It does not wait for the network
// and does not panic. Its error names the middleware, and each option at fault with its mend.
func New(ctx context.Context, next http.Handler, config *Config, name string) (http.Handler, error) {
	result := &loadResult{}
	load(ctx, config, name, result)
	if result.err != nil {
		return nil, errors.New("sluice: " + name + ": " + result.err.Error())
	}
	return newHandler(result.middleware, next), nil
}

type loadResult struct {
	middleware *middleware
	err        error
}

// load turns a panic into an error, because a panic in New ends Traefik's reloads.
func load(ctx context.Context, config *Config, name string, result *loadResult) {
	defer func() {
		if cause := recover(); cause != nil {
			result.err = errors.New("a bug in Sluice stopped it from reading its options: " + txt.Shorten(fmt.Sprint(cause), txt.MaxCauseLength))
		}
	}()
	if config == nil {
		result.err = errors.New(limitsNothing)
		return
	}
	m, err := register(ctx, name, config)
	result.middleware = m
	result.err = err
}

// newHandler starts each request on the one way, and takes the steps that it is given back.
// Anything that few requests need is in takeStep, since the interpreter charges for what does not run.
func newHandler(m *middleware, next http.Handler) http.Handler {
	startLoops()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		steps := make(chan int, 1)
		p := &passage{middleware: m, writer: w, request: r, steps: steps}
		arrivals <- p
		for {
			step := <-steps
			switch step {
			case stepPass:
				next.ServeHTTP(w, r)
				if len(p.header[remainingHeader]) > 1 {
					noticeBackendQuota(m)
				}
				return
			case stepRefuse:
				w.WriteHeader(statusTooMany)
				_, _ = w.Write(p.refusal.body)
				return
			}
			if takeStep(p, step, next) {
				return
			}
		}
	})
}
