package leaseguard_test

import (
	"context"
	"errors"
	"io"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/leaseguard"
)

// These tests run real Raft in virtual time, so their durations are exact.
const (
	electionTimeout = 100 * time.Millisecond
	longLease       = 5 * time.Second
)

type cluster struct {
	t       *testing.T
	members []*member
	epoch   time.Time
	adjust  func(*leaseguard.Config[table])

	mu  sync.Mutex
	cut map[[2]*member]bool
	// loseReplies is how many replies to forwarded writes are still to be lost.
	loseReplies int
}

type member struct {
	*leaseguard.Guard[table, string]
	cluster   *cluster
	server    raft.Server
	disk      *raft.InmemStore
	snapshots *raft.InmemSnapshotStore
	transport *raft.InmemTransport
}

// inCluster runs test on three members with a cleared leader.
func inCluster(t *testing.T, adjust func(*leaseguard.Config[table]), test func(t *testing.T, c *cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t, epoch: time.Now(), adjust: adjust, cut: map[[2]*member]bool{}}
		var servers []raft.Server
		for _, name := range []string{"a", "b", "c"} {
			m := &member{cluster: c, server: raft.Server{ID: raft.ServerID(name), Address: raft.ServerAddress(name)}, disk: raft.NewInmemStore(), snapshots: raft.NewInmemSnapshotStore()}
			c.members, servers = append(c.members, m), append(servers, m.server)
		}
		for _, m := range c.members {
			m.start()
		}
		defer func() {
			for _, m := range c.members {
				m.Close()
			}
			time.Sleep(time.Minute) // The in-memory transport's calls time out.
		}()
		if err := c.members[0].Raft().BootstrapCluster(raft.Configuration{Servers: servers}).Error(); err != nil {
			t.Fatal(err)
		}
		c.leader(c.members...)
		time.Sleep(electionTimeout)
		test(t, c)
	})
}

func (m *member) start() {
	c, config := m.cluster, raft.DefaultConfig()
	config.LocalID, config.LogOutput, config.TrailingLogs = m.server.ID, io.Discard, 0
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = electionTimeout, electionTimeout, electionTimeout
	_, transport := raft.NewInmemTransportWithTimeout(m.server.Address, electionTimeout)
	settings := leaseguard.Config[table]{
		Raft: config, Logs: m.disk, Stable: m.disk, Snapshots: m.snapshots, Transport: unpipelined{transport}, Peers: m,
		LeaseDuration: longLease, Timer: func() time.Duration { return time.Hour + time.Since(c.epoch) },
	}
	if c.adjust != nil {
		c.adjust(&settings)
	}
	guard, err := leaseguard.New(settings, &store{})
	if err != nil {
		c.t.Fatal(err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	m.Guard, m.transport = guard, transport
	c.wire()
}

// unpipelined avoids the in-memory pipeline, which holds a mutex while it waits and so stops virtual time.
type unpipelined struct {
	*raft.InmemTransport
}

func (unpipelined) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (c *cluster) wire() {
	for _, from := range c.members {
		for _, to := range c.members {
			switch {
			case from.transport == nil || to.transport == nil:
			case c.cut[[2]*member{from, to}]:
				from.transport.Disconnect(to.server.Address)
			default:
				from.transport.Connect(to.server.Address, to.transport)
			}
		}
	}
}

func (c *cluster) link(a *member, up bool, others ...*member) {
	synctest.Wait() // What is under way arrives first.
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, b := range others {
		c.cut[[2]*member{a, b}], c.cut[[2]*member{b, a}] = !up, !up
	}
	c.wire()
}

func (c *cluster) isolate(m *member) { c.link(m, false, c.others(m)...) }
func (c *cluster) rejoin(m *member)  { c.link(m, true, c.others(m)...) }

func (c *cluster) others(but *member) (others []*member) {
	for _, m := range c.members {
		if m != but {
			others = append(others, m)
		}
	}
	return others
}

// reach returns nil across a cut.
func (m *member) reach(to raft.Server) *leaseguard.Guard[table, string] {
	m.cluster.mu.Lock()
	defer m.cluster.mu.Unlock()
	for _, other := range m.cluster.members {
		if other.server.ID == to.ID && !m.cluster.cut[[2]*member{m, other}] {
			return other.Guard
		}
	}
	return nil
}

func (m *member) Call(ctx context.Context, to raft.Server, message []byte) ([]byte, error) {
	other := m.reach(to)
	if other == nil || other.Err() != nil {
		return nil, errors.New("unreachable")
	}
	reply, err := other.Serve(ctx, message)
	m.cluster.mu.Lock()
	defer m.cluster.mu.Unlock()
	if m.cluster.loseReplies > 0 {
		m.cluster.loseReplies--
		return nil, errors.New("the reply was lost")
	}
	return reply, err
}

func (m *member) Gone(_ context.Context, server raft.Server) bool {
	other := m.reach(server)
	return other != nil && other.Err() != nil
}

func (c *cluster) await(what string, condition func() bool) {
	c.t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			c.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (c *cluster) leader(among ...*member) (leader *member) {
	c.t.Helper()
	c.await("a leader", func() bool {
		for _, m := range among {
			if m.Status().Lease != leaseguard.LeaseNone {
				leader = m
			}
		}
		return leader != nil
	})
	synctest.Wait()
	return leader
}

func (m *member) put(command string) string {
	m.cluster.t.Helper()
	ctx, cancel := context.WithTimeout(m.cluster.t.Context(), time.Minute)
	defer cancel()
	previous, err := m.Propose(ctx, []byte(command))
	if err != nil {
		m.cluster.t.Errorf("%s on %s: %v", command, m.server.ID, err)
	}
	return previous
}

// expect reads a key, and returns how long that took.
func (m *member) expect(key, want string) time.Duration {
	m.cluster.t.Helper()
	began := time.Now()
	ctx, cancel := context.WithTimeout(m.cluster.t.Context(), time.Minute)
	defer cancel()
	if got, err := get(ctx, m.Guard, key); got != want || err != nil {
		m.cluster.t.Errorf("%s on %s is %q (%v), want %q", key, m.server.ID, got, err, want)
	}
	return time.Since(began)
}

func (m *member) expectAtOnce(key, want string) {
	m.cluster.t.Helper()
	if took := m.expect(key, want); took != 0 {
		m.cluster.t.Errorf("reading %s on %s took %v", key, m.server.ID, took)
	}
}

func (m *member) expectNoRead(key string) {
	m.cluster.t.Helper()
	ctx, cancel := context.WithTimeout(m.cluster.t.Context(), electionTimeout)
	defer cancel()
	if got, err := get(ctx, m.Guard, key); !errors.Is(err, context.DeadlineExceeded) {
		m.cluster.t.Errorf("%s on %s is %q (%v), want no answer", key, m.server.ID, got, err)
	}
}
