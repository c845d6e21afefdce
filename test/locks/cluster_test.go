// Package locks_test runs Flease and `leaseguard lock` on real member processes.
package locks_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/leaseguard/leaseguard/internal/testbin"
	"github.com/leaseguard/leaseguard/node/admin"
	"github.com/leaseguard/leaseguard/node/locks/lockclient"
	"github.com/leaseguard/leaseguard/node/nodetest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// start runs a server until the test ends, and shows its log if the test fails.
func start(t testing.TB, program string, args ...string) *os.Process {
	log := must(os.Create(filepath.Join(t.TempDir(), "log")))
	server := exec.CommandContext(t.Context(), program, args...)
	server.Stdout, server.Stderr = log, log
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = server.Wait()
		log.Close()
		if t.Failed() {
			t.Logf("%s:\n%s", server, must(os.ReadFile(log.Name())))
		}
	})
	return server.Process
}

type cluster struct {
	program   string
	endpoints []string
	members   []*os.Process
	secure    bool
	// These are unset in plain text.
	memberFlags, clientFlags []string
	clientTLS, adminTLS      *tls.Config
}

func (c *cluster) issueCertificates(t testing.TB) {
	authority := nodetest.NewAuthority(t)
	host, _, _ := net.SplitHostPort(c.endpoints[0])
	certificate, key, ca := authority.Files(admin.OrganizationMember, host)
	c.memberFlags = []string{"--ca-file", ca, "--cert-file", certificate, "--key-file", key}
	certificate, key, ca = authority.Files("")
	c.clientFlags = []string{"--cacert", ca, "--cert", certificate, "--key", key}
	c.clientTLS, c.adminTLS = authority.Client(""), authority.Client(admin.OrganizationAdmin)
}

// start runs three members, and returns once each of them grants leases with any one other.
func (c *cluster) start(t testing.TB) {
	c.program = testbin.Build(t, "./cmd/leaseguard")
	addresses := nodetest.FreeAddresses(t, 9)
	c.endpoints = addresses[:3]
	if c.secure {
		c.issueCertificates(t)
	}
	peers := fmt.Sprintf("n0=%s,n1=%s,n2=%s", addresses[3], addresses[4], addresses[5])
	for i := range 3 {
		c.members = append(c.members, start(t, c.program, append([]string{
			"node", "--name", fmt.Sprint("n", i), "--data-dir", t.TempDir(), "--initial-cluster", peers,
			"--listen-client", addresses[i], "--listen-peer", addresses[3+i], "--listen-http", addresses[6+i],
			"--clock-mode", "timer", "--flease", "--flease-max-skew", "10ms",
		}, c.memberFlags...)...))
	}
	client := c.dial(t)
	for _, address := range addresses[6:] {
		nodetest.Await(t, "every member to keep a register", func() bool {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_, _, err := client.Holder(ctx, "first")
			return err == nil && strings.Contains(scrape(address), "\nleaseguard_flease_registers 1\n")
		})
	}
}

func scrape(address string) string {
	response, err := http.Get("http://" + address + "/metrics")
	if err != nil {
		return ""
	}
	defer response.Body.Close()
	page, _ := io.ReadAll(response.Body)
	return string(page)
}

func (c *cluster) dial(t testing.TB) *lockclient.Client {
	client := must(lockclient.Dial(c.endpoints, c.clientTLS))
	t.Cleanup(func() { client.Close() })
	return client
}
