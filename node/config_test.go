package node_test

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/leaseguard/leaseguard/node"
	"github.com/leaseguard/leaseguard/node/nodetest"
)

func TestBadFlagsAreNamed(t *testing.T) {
	t.Parallel()
	founders := func(text string) func(*node.Config) {
		return func(c *node.Config) { c.InitialCluster, _ = node.ParseInitialCluster(text) }
	}
	certificate, key, ca := nodetest.NewAuthority(t).Files("")
	for want, spoil := range map[string]func(*node.Config){
		"--name":                       func(c *node.Config) { c.Name = "a b" },
		"--data-dir":                   func(c *node.Config) { c.DataDir = "" },
		"--reads":                      func(c *node.Config) { c.Reads = "fast" },
		"--clock-mode":                 func(c *node.Config) { c.ClockMode = "sundial" },
		"--lease-duration":             func(c *node.Config) { c.LeaseDuration = time.Hour },
		"--election-timeout":           func(c *node.Config) { c.ElectionTimeout = -time.Second },
		"--quota":                      func(c *node.Config) { c.Quota = 1 },
		"--listen-http":                func(c *node.Config) { c.ListenHTTP = "nowhere" },
		"--advertise-client":           func(c *node.Config) { c.AdvertiseClient = "0.0.0.0:1" },
		"with --insecure":              func(c *node.Config) { c.ListenPeer = ":0" },
		"all of --cert-file":           func(c *node.Config) { c.CertFile = certificate },
		"needs the organization":       func(c *node.Config) { c.CertFile, c.KeyFile, c.CAFile = certificate, key, ca },
		"no entry for --name":          founders("n1=127.0.0.1:1"),
		"repeats a name or an address": founders("n0=127.0.0.1:1, n1=http://127.0.0.1:1/"),
		"the port must be a number":    founders("n0=127.0.0.1:65536"),
	} {
		config := node.Config{Name: "n0", DataDir: filepath.Join(t.TempDir(), "data"), ListenClient: "127.0.0.1:0", ListenPeer: "127.0.0.1:0", ListenHTTP: "127.0.0.1:0"}
		spoil(&config)
		if _, err := node.Start(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want it to say %q", err, want)
		}
		if _, err := os.Stat(config.DataDir); err == nil {
			t.Errorf("%s: the data directory was made all the same", want)
		}
	}
}

func fetch(t *testing.T, m *nodetest.Member, path string) (code int, body string) {
	t.Helper()
	response, err := http.Get("http://" + m.Config.ListenHTTP + path)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(text)
}

func TestProbesAndMetrics(t *testing.T) {
	t.Parallel()
	c := nodetest.New(t, nodetest.Options{Members: 2, Configure: func(_ int, config *node.Config) { config.LeaseDuration = time.Minute / 4 }})
	first, second := c.Members[0], c.Members[1]
	probe := func(path string, want int, says string) {
		t.Helper()
		if code, body := fetch(t, first, path); code != want || !strings.Contains(body, says) {
			t.Errorf("%s answers %d %q, want %d %q", path, code, body, want, says)
		}
	}
	first.Start()
	probe("/livez", http.StatusOK, "ok")
	probe("/readyz", http.StatusServiceUnavailable, "not in a cluster")
	second.Start()
	c.AwaitReady()
	probe("/readyz", http.StatusOK, "ok")
	put(t, c.Client(first), "k", "v")
	probe("/metrics", http.StatusOK, "leaseguard_writes_total 1\n")

	first.Stop()
	first.Config.ShutdownDelay = time.Minute
	first.Start()
	first.AwaitReady()
	stopping := first.Node()
	go func() { _ = stopping.Stop() }()
	nodetest.Await(t, "the member to turn unready", func() bool { return !first.Status().GetReady() })
	probe("/readyz", http.StatusServiceUnavailable, "stopping")
	expect(t, c.Client(first), "k", "v")
}
