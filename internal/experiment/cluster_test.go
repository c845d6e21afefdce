package experiment_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/internal/experiment"
	"github.com/leaseguard/leaseguard/leaseguard"
)

const (
	lease   = 2 * time.Second
	timeout = 500 * time.Millisecond
)

// count is a state machine that counts its commands.
type count int

func (count) WriteTo(io.Writer) (int64, error) { return 0, errors.ErrUnsupported }
func (*count) Restore(io.Reader) error         { return errors.ErrUnsupported }
func (c *count) State() count                  { return *c }

func (c *count) Apply(leaseguard.Command) (count, error) {
	*c++
	return *c, nil
}

type member struct {
	*leaseguard.Guard[count, count]
	id        raft.ServerID
	transport *raft.InmemTransport
	cluster   *cluster
}

// cluster is three members on real Raft, for a synctest bubble.
type cluster struct {
	t       *testing.T
	members []*member

	mu      sync.Mutex
	running map[raft.ServerID]*member // those that are not cut off
	dead    raft.ServerID
}

// start returns once a cleared leader has taken one write.
func start(t *testing.T, consistency experiment.Consistency) (*cluster, *member) {
	t.Helper()
	c, began := &cluster{t: t, running: map[raft.ServerID]*member{}}, time.Now()
	var servers []raft.Server
	for i := range 3 {
		name := fmt.Sprint("n", i)
		_, transport := raft.NewInmemTransport(raft.ServerAddress(name))
		c.members = append(c.members, &member{id: raft.ServerID(name), transport: transport, cluster: c})
		servers = append(servers, raft.Server{ID: raft.ServerID(name), Address: raft.ServerAddress(name)})
	}
	for _, m := range c.members {
		for _, other := range c.members {
			m.transport.Connect(other.transport.LocalAddr(), other.transport)
		}
		config, store, snapshots := raft.DefaultConfig(), raft.NewInmemStore(), raft.NewInmemSnapshotStore()
		config.LocalID, config.LogOutput = m.id, io.Discard
		config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = timeout, timeout, timeout
		err := raft.BootstrapCluster(config, store, store, snapshots, m.transport, raft.Configuration{Servers: servers})
		if err == nil {
			m.Guard, err = leaseguard.New(leaseguard.Config[count]{
				Raft: config, Logs: store, Stable: store, Snapshots: snapshots, Transport: m.transport, Peers: m,
				LeaseDuration: lease, Timer: func() time.Duration { return time.Since(began) + 1 }, Experiment: consistency,
			}, new(count))
		}
		if err != nil {
			t.Fatal(err)
		}
		c.mu.Lock()
		c.running[m.id] = m
		c.mu.Unlock()
	}
	t.Cleanup(func() {
		for _, m := range c.members {
			m.Close()
		}
		time.Sleep(time.Minute) // A bubble must outlast the transport's timeouts.
	})
	leader := c.leader(nil)
	leader.write()
	time.Sleep(timeout / 5)
	return c, leader
}

// leader waits until a member other than old leads.
func (c *cluster) leader(old *member) *member {
	c.t.Helper()
	for range 20_000 {
		for _, m := range c.members {
			if known, _ := m.Leader(); m != old && known.ID == m.id {
				return m
			}
		}
		time.Sleep(time.Millisecond)
	}
	c.t.Fatal("no leader was elected")
	return nil
}

func (c *cluster) other(than ...*member) *member {
	for _, m := range c.members {
		if m != than[0] && m != than[len(than)-1] {
			return m
		}
	}
	return nil
}

func (m *member) cut(from *member) {
	m.transport.Disconnect(from.transport.LocalAddr())
	from.transport.Disconnect(m.transport.LocalAddr())
}

func (m *member) isolate() {
	for _, other := range m.cluster.members {
		m.cut(other)
	}
	m.cluster.mu.Lock()
	defer m.cluster.mu.Unlock()
	delete(m.cluster.running, m.id)
}

// seemDead isolates a member, and tells the others that its process is gone.
func (m *member) seemDead() {
	m.isolate()
	m.cluster.mu.Lock()
	m.cluster.dead = m.id
	m.cluster.mu.Unlock()
	for _, other := range m.cluster.members {
		other.Suspect(m.id)
	}
}

func (m *member) Call(ctx context.Context, to raft.Server, message []byte) ([]byte, error) {
	m.cluster.mu.Lock()
	self, target := m.cluster.running[m.id], m.cluster.running[to.ID]
	m.cluster.mu.Unlock()
	if self == nil || target == nil {
		return nil, errors.New("cut off")
	}
	return target.Serve(ctx, message)
}

func (m *member) Gone(_ context.Context, other raft.Server) bool {
	m.cluster.mu.Lock()
	defer m.cluster.mu.Unlock()
	return m.cluster.dead == other.ID
}

func (m *member) write() {
	ctx, cancel := context.WithTimeout(m.cluster.t.Context(), time.Minute)
	defer cancel()
	if _, err := m.Propose(ctx, []byte("+1")); err != nil {
		m.cluster.t.Errorf("writing to %s: %v", m.id, err)
	}
}

// read asks about something that no entry in limbo changes.
func (m *member) read(patience time.Duration) (count, error) {
	ctx, cancel := context.WithTimeout(m.cluster.t.Context(), patience)
	defer cancel()
	return m.Read(ctx, func(_, _ count) bool { return false })
}
