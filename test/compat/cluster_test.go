package compat

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/leaseguard/leaseguard/internal/testbin"
)

// server is a member of ours, or an etcd.
type server struct {
	*process
	endpoint, peer, dataDir, metrics string
	// client reaches this server alone.
	client *clientv3.Client
}

func newClient(t testing.TB, endpoints ...string) *clientv3.Client {
	reconnect := grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 2, MaxDelay: 200 * time.Millisecond}, MinConnectTimeout: patience}
	client := must(clientv3.New(clientv3.Config{Endpoints: endpoints, Logger: zap.NewNop(), DialOptions: []grpc.DialOption{grpc.WithConnectParams(reconnect)}}))(t)
	t.Cleanup(func() { client.Close() })
	return client
}

func newServer(t testing.TB) *server {
	s := &server{endpoint: freeAddress(t), peer: freeAddress(t), dataDir: filepath.Join(t.TempDir(), "data")}
	s.client = newClient(t, s.endpoint)
	return s
}

func startEtcd(t testing.TB, flags ...string) *server {
	s := newServer(t)
	client, peer := "http://"+s.endpoint, "http://"+s.peer
	s.process = newProcess(t, "etcd", filepath.Join(testbin.Kubernetes(t), "etcd"), client+"/health", append([]string{
		"--data-dir", s.dataDir, "--log-level", "error", "--listen-client-urls", client, "--advertise-client-urls", client,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default=" + peer,
	}, flags...)...)
	s.metrics = client + "/metrics"
	s.start(t)
	s.awaitReady(t)
	return s
}

func leaseguardProgram(t testing.TB) string { return testbin.Build(t, "./cmd/leaseguard") }

// newMember prepares a member that belongs to no cluster.
func newMember(t testing.TB, program, name string, flags ...string) *server {
	s, http := newServer(t), freeAddress(t)
	s.process = newProcess(t, name, program, "http://"+http+"/readyz", append([]string{
		"node", "--name", name, "--data-dir", s.dataDir, "--clock-mode", "timer",
		"--listen-client", s.endpoint, "--listen-peer", s.peer, "--listen-http", http,
	}, flags...)...)
	s.metrics = "http://" + http + "/metrics"
	return s
}

type cluster []*server

// newCluster prepares members without starting them.
func newCluster(t testing.TB, size int, flags ...string) (members cluster) {
	program := leaseguardProgram(t)
	var founders []string
	for i := range size {
		m := newMember(t, program, fmt.Sprint("n", i), flags...)
		members, founders = append(members, m), append(founders, m.name+"="+m.peer)
	}
	for _, m := range members {
		m.args = append(m.args, "--initial-cluster", strings.Join(founders, ","))
	}
	return members
}

func (c cluster) start(t testing.TB) cluster {
	t.Helper()
	for _, m := range c {
		m.start(t)
	}
	for _, m := range c {
		m.awaitReady(t)
	}
	return c
}

func (c cluster) endpoints() (endpoints []string) {
	for _, m := range c {
		endpoints = append(endpoints, m.endpoint)
	}
	return endpoints
}

func (s *server) status(t testing.TB) *clientv3.StatusResponse {
	t.Helper()
	return must(s.client.Status(testContext(t), s.endpoint))(t)
}

// leader returns the member that leads, and one that does not. All must be running.
func (c cluster) leader(t testing.TB) (leader, follower *server) {
	t.Helper()
	eventually(t, "a member leads", func() bool {
		for i, m := range c {
			if status := m.status(t); status.Leader == status.Header.MemberId {
				leader, follower = m, c[(i+1)%len(c)]
			}
		}
		return leader != nil
	})
	return leader, follower
}

// handOff moves leadership once. A starved leader may lose it by itself first.
func (c cluster) handOff(t testing.TB) {
	t.Helper()
	eventually(t, "leadership moves", func() bool {
		leader, follower := c.leader(t)
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		_, err := leader.client.MoveLeader(ctx, follower.status(t).Header.MemberId)
		return err == nil
	})
}

func (s *server) restart(t testing.TB, signal syscall.Signal) {
	t.Helper()
	s.stop(signal)
	s.start(t)
	s.awaitReady(t)
}
