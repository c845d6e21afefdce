package etcdapi

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/leaseguard/leaseguard/leaseguard"
	"github.com/leaseguard/leaseguard/node/mvcc"
)

const (
	patience        = time.Minute
	electionTimeout = 300 * time.Millisecond
)

func testContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// must returns a function, since a call with two results cannot be one argument among others.
func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func errorOf[T any](_ T, err error) error { return err }

func wantError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("the error is %v, want %v", got, want)
	}
}

// client calls one server, with none of the retries of etcd's own client.
type client struct {
	pb.KVClient
	pb.WatchClient
	pb.LeaseClient
	pb.MaintenanceClient
	conn *grpc.ClientConn
}

func serve(t *testing.T, register func(grpc.ServiceRegistrar)) client {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	server := grpc.NewServer(ServerOptions()...)
	register(server)
	go func() { _ = server.Serve(listener) }()
	conn := must(grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithStaticStreamWindowSize(64<<10), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32))))(t)
	t.Cleanup(func() {
		conn.Close()
		server.Stop()
	})
	return client{pb.NewKVClient(conn), pb.NewWatchClient(conn), pb.NewLeaseClient(conn), pb.NewMaintenanceClient(conn), conn}
}

func run(t *testing.T, server *Server, guard Guard) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		server.Run(t.Context(), guard)
	}()
	t.Cleanup(func() { <-done })
	eventually(t, "the server runs", func() bool { return server.session.Load() != nil })
}

func (c client) put(t *testing.T, key, value string) int64 {
	t.Helper()
	return must(c.Put(testContext(t), &pb.PutRequest{Key: []byte(key), Value: []byte(value)}))(t).Header.Revision
}

func (c client) has(t *testing.T, key string) bool {
	t.Helper()
	return must(c.Range(testContext(t), &pb.RangeRequest{Key: []byte(key)}))(t).Count == 1
}

func (c client) alarms(t *testing.T) []*pb.AlarmMember {
	t.Helper()
	return must(c.Alarm(testContext(t), &pb.AlarmRequest{}))(t).Alarms
}

type fsm struct{ *mvcc.Store }

func (f fsm) Apply(c leaseguard.Command) (mvcc.Result, error) {
	result := f.Store.Apply(c.Term, c.Data, c.Awaited)
	return result, result.Fatal
}

// member is a Server on a real Guard, whose Raft runs in memory. Its ID is its place in the cluster, from 1.
type member struct {
	client
	Member    // Nil: the tests here do not change the membership.
	id        uint64
	cluster   cluster
	server    *Server
	guard     *leaseguard.Guard[*mvcc.State, mvcc.Result]
	transport *raft.InmemTransport
	peer      client
	// started is closed when every member has its guard.
	started         chan struct{}
	isolated, plain atomic.Bool
}

type cluster []*member

func startCluster(t *testing.T, size int, config Config) cluster {
	members, started := make(cluster, size), make(chan struct{})
	var voters raft.Configuration
	for i := range members {
		m := &member{id: uint64(i + 1), cluster: members, started: started}
		_, m.transport = raft.NewInmemTransport(raft.ServerAddress(m.name()))
		config.Member, config.ElectionTimeout, config.Logger = m, electionTimeout, slog.New(slog.DiscardHandler)
		m.server = New(config)
		m.client, m.peer = serve(t, m.server.Register), serve(t, m.server.RegisterPeer)
		members[i] = m
		voters.Servers = append(voters.Servers, raft.Server{ID: m.name(), Address: m.transport.LocalAddr()})
	}
	for _, m := range members {
		m.isolate(false)
	}
	for _, m := range members {
		m.startGuard(t, voters)
	}
	close(started)
	for _, m := range members {
		run(t, m.server, m.guard)
	}
	members.leader(t)
	return members
}

func startOne(t *testing.T, config Config) *member { return startCluster(t, 1, config)[0] }

func (m *member) startGuard(t *testing.T, voters raft.Configuration) {
	config, store, snapshots := raft.DefaultConfig(), raft.NewInmemStore(), raft.NewInmemSnapshotStore()
	config.LocalID, config.LogOutput, config.CommitTimeout = m.name(), io.Discard, 5*time.Millisecond
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = electionTimeout, electionTimeout, electionTimeout
	if err := raft.BootstrapCluster(config, store, store, snapshots, m.transport, voters); err != nil {
		t.Fatal(err)
	}
	m.guard = must(leaseguard.New(leaseguard.Config[*mvcc.State]{
		Raft: config, Logs: store, Stable: store, Snapshots: snapshots, Transport: m.transport,
		LeaseDuration: electionTimeout, Peers: m, OnRelease: m.server.OnRelease,
	}, fsm{mvcc.New()}))(t)
	t.Cleanup(m.guard.Close)
}

func (c cluster) leader(t *testing.T) (leader *member) {
	t.Helper()
	eventually(t, "a leader is cleared", func() bool {
		for _, leader = range c {
			if term, _ := leader.guard.Cleared(); term != 0 && !leader.isolated.Load() {
				return true
			}
		}
		return false
	})
	return leader
}

func (c cluster) find(id raft.ServerID) *member {
	if place, err := strconv.Atoi(string(id)); err == nil {
		return c[place-1]
	}
	return nil
}

func (m *member) name() raft.ServerID { return raft.ServerID(fmt.Sprint(m.id)) }
func (m *member) next() *member       { return m.cluster[int(m.id)%len(m.cluster)] }

func (m *member) isolate(isolated bool) {
	m.isolated.Store(isolated)
	for _, other := range m.cluster {
		if isolated {
			m.transport.Disconnect(other.transport.LocalAddr())
			other.transport.Disconnect(m.transport.LocalAddr())
		} else {
			m.transport.Connect(other.transport.LocalAddr(), other.transport)
			other.transport.Connect(m.transport.LocalAddr(), m.transport)
		}
	}
}

func (m *member) reach(id raft.ServerID) (*member, error) {
	<-m.started
	if other := m.cluster.find(id); other != nil && !m.isolated.Load() && !other.isolated.Load() {
		return other, nil
	}
	return nil, errors.New("unreachable")
}

func (m *member) Call(ctx context.Context, to raft.Server, message []byte) ([]byte, error) {
	other, err := m.reach(to.ID)
	if err != nil {
		return nil, err
	}
	return other.guard.Serve(ctx, message)
}

func (*member) Gone(context.Context, raft.Server) bool { return false }

func (m *member) Identity() Identity {
	identity := Identity{Cluster: 99, Member: m.id, Term: m.guard.Raft().CurrentTerm()}
	if _, id := m.guard.Raft().LeaderWithID(); id != "" {
		identity.Leader = m.cluster.find(id).id
	}
	return identity
}

func (m *member) Indexes() (last, applied uint64) {
	return m.guard.Raft().LastIndex(), m.guard.Raft().AppliedIndex()
}

func (m *member) Ready() bool { return m.Identity().Leader != 0 }

func (m *member) Authorize(context.Context) error {
	if m.plain.Load() {
		return rpctypes.ErrGRPCPermissionDenied
	}
	return nil
}

func (m *member) LeaderConn() (grpc.ClientConnInterface, error) {
	leader, _ := m.guard.Leader()
	other, err := m.reach(leader.ID)
	if err != nil {
		return nil, err
	}
	return other.peer.conn, nil
}

func (m *member) Members() (members []*pb.Member) {
	for _, other := range m.cluster {
		members = append(members, &pb.Member{ID: other.id})
	}
	return members
}

func (m *member) MoveLeader(ctx context.Context, id uint64) error {
	return errorOf(m.guard.Handoff(ctx, m.cluster[id-1].name()))
}

// handOff moves leadership once. A starved process can lose it by itself, which is no fault of the server.
func (c cluster) handOff(t *testing.T) {
	t.Helper()
	eventually(t, "leadership moves", func() bool {
		leader := c.leader(t)
		return errorOf(leader.client.MoveLeader(testContext(t), &pb.MoveLeaderRequest{TargetID: leader.next().id})) == nil
	})
}
