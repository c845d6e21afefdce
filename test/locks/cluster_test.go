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

	"github.com/leaseguard/leaseguard/internal/pki"
	"github.com/leaseguard/leaseguard/internal/testbin"
	"github.com/leaseguard/leaseguard/node/admin"
	"github.com/leaseguard/leaseguard/node/locks/lockclient"
)

const patience = 2 * time.Minute

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// freeAddresses are on ports below the ephemeral range, which no outgoing connection can take meanwhile.
func freeAddresses(t testing.TB, n int) (addresses []string) {
	for port := 10_000 + os.Getpid()%1000*20; len(addresses) < n && port < 32_000; port++ {
		if listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			defer listener.Close()
			addresses = append(addresses, listener.Addr().String())
		}
	}
	if len(addresses) < n {
		t.Fatal("too few free ports")
	}
	return addresses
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

func await(t testing.TB, what string, reached func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !reached(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

type cluster struct {
	program   string
	endpoints []string
	members   []*os.Process
	// These are unset in plain text.
	memberFlags, clientFlags []string
	clientTLS, adminTLS      *tls.Config
}

func (c *cluster) secure(t testing.TB) {
	dir := t.TempDir()
	write := func(name string, content []byte) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	ca := must(pki.NewAuthority("test", time.Now(), time.Hour))
	issue := func(organization string, hosts ...string) pki.Pair {
		return must(ca.Issue(pki.Request{Name: "test", Organization: organization, Hosts: hosts, Now: time.Now(), Lifetime: time.Hour}))
	}
	member, client, caFile := issue(admin.OrganizationMember, "127.0.0.1"), issue(""), write("ca.crt", ca.Certificate)
	c.memberFlags = []string{"--ca-file", caFile, "--cert-file", write("member.crt", member.Certificate), "--key-file", write("member.key", member.Key)}
	c.clientFlags = []string{"--cacert", caFile, "--cert", write("client.crt", client.Certificate), "--key", write("client.key", client.Key)}
	c.clientTLS = must(pki.ClientConfig(client, ca.Certificate))
	c.adminTLS = must(pki.ClientConfig(issue(admin.OrganizationAdmin), ca.Certificate))
}

// start runs three members, and returns once each of them grants leases with any one other.
func (c *cluster) start(t testing.TB) {
	c.program = testbin.Build(t, "./cmd/leaseguard")
	addresses := freeAddresses(t, 9)
	c.endpoints = addresses[:3]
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
		await(t, "every member keeps a register", func() bool {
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
