package main

import (
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/golang-jwt/jwt/v5"
	"github.com/gomodule/redigo/redis"

	"github.com/sluice/sluice/e2e/stack"
	"github.com/sluice/sluice/internal/testkit"
)

//go:embed requests.lua
var wrkScript []byte

// contender is a variant that is running, with a Traefik and a Redis to itself.
type contender struct {
	variant
	traefik *stack.Traefik
	routes  *stack.Routes
	server  *testkit.Process
	redis   redis.Conn
	sent    int

	rates, p99s, redisMicroseconds []float64
}

func (c *contender) start(directory, backend string) error {
	if err := os.Mkdir(directory, 0o750); err != nil {
		return err
	}
	c.traefik = &stack.Traefik{Directory: directory, WithoutPlugin: c.withoutPlugin, Environment: []string{
		"RATE_LIMIT_JWT_SECRET=" + testkit.Secret, "RATE_LIMIT_ADMIN_TOKEN=" + testkit.Secret,
	}}
	if c.inRedis {
		if err := c.startRedis(directory); err != nil {
			return err
		}
	}
	if err := c.writeRequests(directory); err != nil {
		return err
	}
	c.routes = stack.NewRoutes(backend).Router("bench")
	if c.kind != "" {
		c.routes.Middleware("bench", c.kind, c.options).Router("bench", "bench")
	}
	return c.traefik.Start(c.routes)
}

// writeProfile restarts Traefik in debug mode, so no run may count after it.
func (c *contender) writeProfile(file string) error {
	c.traefik.Kill()
	c.traefik.Debug = true
	if err := c.traefik.Start(c.routes); err != nil {
		return err
	}
	if err := c.load(*seconds, false); err != nil {
		return err
	}
	loaded := make(chan error, 1)
	go func() { loaded <- c.load(10, false) }()
	samples := c.traefik.API("/debug/pprof/profile?seconds=10")
	return errors.Join(<-loaded, os.WriteFile(file, []byte(samples), 0o600))
}

func (c *contender) startRedis(directory string) (err error) {
	port := testkit.FreePort()
	if c.server, err = testkit.LaunchRedis(directory, port, "--save", ""); err != nil {
		return err
	}
	if c.kind == "sluice" {
		// With deny, a request that Redis did not decide would spoil the run and not speed it up.
		c.options += "redis: {url: '" + testkit.Loopback(port) + "', onError: deny}\n"
	} else {
		c.options += "redis: {endpoints: ['" + testkit.Loopback(port) + "']}\n"
	}
	c.redis, err = redis.Dial("tcp", testkit.Loopback(port))
	return err
}

func (c *contender) writeRequests(directory string) error {
	var lines strings.Builder
	for i := range c.callers {
		fmt.Fprintf(&lines, "X-Forwarded-For: 10.%d.%d.%d", i>>16, i>>8&255, i&255)
		if c.tokens {
			tenant := "tenant-" + strconv.Itoa(i)
			token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"sub": "1", "tenantId": tenant}).SignedString([]byte(testkit.Secret))
			if err != nil {
				return err
			}
			if _, err := c.redis.Do("HSET", "tenant_plans", tenant, "enterprise"); err != nil {
				return err
			}
			lines.WriteString("\tAuthorization: Bearer " + token)
		}
		lines.WriteString("\n")
	}
	if err := os.WriteFile(filepath.Join(directory, "requests.lua"), wrkScript, 0o600); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(directory, "requests"), []byte(lines.String()), 0o600)
}

func (c *contender) stop() {
	if c.traefik != nil && c.traefik.Process != nil {
		c.traefik.Kill()
	}
	if c.server != nil {
		c.server.Kill()
	}
}

// load runs wrk once. If the run counts, every answer must be the one that the variant is about.
func (c *contender) load(seconds int, counts bool) error {
	wrk := exec.Command("wrk", "-t1", "-c"+strconv.Itoa(c.connections), "-d"+strconv.Itoa(seconds)+"s", "-s", "requests.lua",
		c.traefik.URL, "--", "requests", strconv.Itoa(c.sent%c.callers))
	wrk.Dir = c.traefik.Directory
	redisBefore := c.redisSeconds()
	printed, err := wrk.CombinedOutput()
	if err != nil {
		return fmt.Errorf("wrk: %w\n%s", err, printed)
	}
	figure := func(name string) float64 { return float64(stack.FirstNumber(string(printed), name+"=")) }
	requests := figure("requests")
	c.sent += int(requests)
	if !counts {
		return nil
	}
	refusals := 0.0
	if c.refuses {
		refusals = requests
	}
	if requests < 1 || figure("failed") != 0 || figure("refused") != refusals || strings.Contains(c.traefik.Output.String(), "redis_lost") {
		return fmt.Errorf("%s did not answer as it should:\n%s%s", c.name, printed, c.traefik.Output)
	}
	c.rates = append(c.rates, requests/figure("microseconds")*1e6)
	c.p99s = append(c.p99s, figure("p99")/1000)
	c.redisMicroseconds = append(c.redisMicroseconds, (c.redisSeconds()-redisBefore)*1e6/requests)
	return nil
}

var cpuLine = regexp.MustCompile(`used_cpu_(?:sys|user):([\d.]+)`)

func (c *contender) redisSeconds() float64 {
	if c.redis == nil {
		return 0
	}
	info, _ := redis.String(c.redis.Do("INFO", "cpu"))
	total := 0.0
	for _, line := range cpuLine.FindAllStringSubmatch(info, -1) {
		seconds, _ := strconv.ParseFloat(line[1], 64)
		total += seconds
	}
	return total
}
