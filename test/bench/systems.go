package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// system is a program that runs members.
type system struct {
	name, program string
	// arguments start m, one of all.
	arguments func(m *member, all []*member) []string
	// ready is an HTTP address that answers 200 once m serves.
	ready func(m *member) string
}

const ours, theirs = "LeaseGuard", "etcd"

func leaseGuard(program string, flags ...string) *system {
	return &system{
		name: ours, program: program,
		arguments: func(m *member, all []*member) []string {
			return append([]string{
				"node", "--name", m.name, "--data-dir", m.dir, "--initial-cluster", initialCluster(all, ""),
				"--listen-client", m.client, "--listen-peer", m.peer, "--listen-http", m.http,
			}, flags...)
		},
		ready: func(m *member) string { return "http://" + m.http + "/readyz" },
	}
}

func etcd(program string) *system {
	const scheme = "http://"
	return &system{
		name: theirs, program: program,
		arguments: func(m *member, all []*member) []string {
			return []string{
				"--name", m.name, "--data-dir", m.dir, "--initial-cluster", initialCluster(all, scheme),
				"--listen-client-urls", scheme + m.client, "--advertise-client-urls", scheme + m.client,
				"--listen-peer-urls", scheme + m.peer, "--initial-advertise-peer-urls", scheme + m.advertised,
				// With HTTP on its own port, gRPC is served directly, as etcd advises for production.
				"--listen-client-http-urls", scheme + m.http,
			}
		},
		ready: func(m *member) string { return scheme + m.http + "/readyz" },
	}
}

func initialCluster(all []*member, scheme string) string {
	var entries []string
	for _, m := range all {
		entries = append(entries, m.name+"="+scheme+m.advertised)
	}
	return strings.Join(entries, ",")
}

// buildLeaseGuard returns the path of a current build. The tag adds a profiling port, which is shut unless asked for.
func buildLeaseGuard(ctx context.Context) (string, error) {
	program, err := filepath.Abs(filepath.Join("bin", "bench", "leaseguard"))
	if err == nil {
		_, err = output(ctx, "go", "build", "-tags", "pprof", "-o", program, "./cmd/leaseguard")
	}
	return program, err
}

func buildEtcd(ctx context.Context) (string, error) {
	folder, err := output(ctx, filepath.Join("hack", "kind-node", "programs"))
	return filepath.Join(folder, "etcd"), err
}

func output(ctx context.Context, program string, arguments ...string) (string, error) {
	cmd := exec.CommandContext(ctx, program, arguments...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w", cmd, err)
	}
	return strings.TrimSpace(string(out)), nil
}
