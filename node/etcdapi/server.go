package etcdapi

import (
	"cmp"
	"context"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"

	"github.com/leaseguard/leaseguard/internal/wait"
	"github.com/leaseguard/leaseguard/node/mvcc"
)

// maxRequestBytes limits a write, as etcd does by default.
const maxRequestBytes = 3 << 19

// tick is the period of all background work.
const tick = 100 * time.Millisecond

// Server implements etcd's KV, Watch, Lease, Cluster, Maintenance and Auth services, and gRPC health.
type Server struct {
	config Config
	// timeout bounds how long a request is held.
	timeout time.Duration
	// stallLimit bounds how long a client may leave a RangeStream or a Snapshot unread.
	stallLimit time.Duration
	watches    *hub
	// requests and replies are the memory for writes being received or replicated, and for replies being sent.
	requests, replies *budget

	// session is nil unless Run is running.
	session  atomic.Pointer[session]
	diskFull atomic.Bool
	// leaderless is set while this member has known no leader for three election time-outs.
	leaderless atomic.Bool

	draining context.Context
	drain    context.CancelFunc
}

// session is what lives as long as one call of Run.
type session struct {
	Guard
	done   <-chan struct{}
	timers leaseTimers
	// leaderLost holds a channel that is closed when the member next turns leaderless.
	leaderLost atomic.Pointer[chan struct{}]
}

// New returns a server. It answers requests while [Server.Run] runs.
func New(config Config) *Server {
	config.Quota = cmp.Or(config.Quota, DefaultQuota(0))
	config.ElectionTimeout = cmp.Or(config.ElectionTimeout, 500*time.Millisecond)
	config.Retention = cmp.Or(config.Retention, DefaultRetention)
	config.ProgressPeriod = cmp.Or(config.ProgressPeriod, time.Minute)
	config.Logger = cmp.Or(config.Logger, slog.Default())
	s := &Server{
		config:     config,
		timeout:    10*time.Second + 2*config.ElectionTimeout + 2*config.LeaseDuration,
		stallLimit: time.Minute,
		watches:    newHub(max(config.Quota/8, 16<<20)),
	}
	seats := max(config.Quota/streamWindow, 2048)
	s.requests = newBudget(min(max(config.Quota/8, 16<<20), 48<<20), seats, s.timeout)
	s.replies = newBudget(max(config.Quota/2, 16<<20), seats, s.timeout)
	s.draining, s.drain = context.WithCancel(context.Background())
	return s
}

// ServerOptions returns what the gRPC server for etcd's clients needs.
func ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		// gRPC's default policy would reset the connections of clients that ping as often as etcd allows.
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
		// A client that vanished would otherwise keep its watchers, and the replies queued for it, for hours.
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute, Timeout: 20 * time.Second}),
		grpc.ForceServerCodecV2(newCodec()),
		grpc.MaxRecvMsgSize(maxMessageBytes),
		grpc.MaxSendMsgSize(math.MaxInt32),
		grpc.MaxConcurrentStreams(10_000),
		grpc.MaxHeaderListSize(64 << 10),
		// Fixed windows save the pings that measure the link, and workers save growing a stack per request.
		grpc.StaticStreamWindowSize(streamWindow),
		grpc.StaticConnWindowSize(4 << 20),
		grpc.NumStreamWorkers(256),
		// A busy connection sends more replies with each system call. An idle one holds no buffer.
		grpc.WriteBufferSize(128 << 10),
	}
}

// Register adds the services for clients. Put and Txn are registered as streams, which interceptors will notice.
func (s *Server) Register(server grpc.ServiceRegistrar) {
	s.registerKV(server)
	pb.RegisterWatchServer(server, &watchService{Server: s})
	pb.RegisterLeaseServer(server, &leaseService{Server: s})
	pb.RegisterClusterServer(server, &clusterService{Server: s})
	pb.RegisterMaintenanceServer(server, &maintenanceService{Server: s})
	grpc_health_v1.RegisterHealthServer(server, &healthService{Server: s})
	registerAuth(server)
}

// RegisterPeer adds what followers forward to the leader's peer port: keep-alives and time-to-live.
func (s *Server) RegisterPeer(server grpc.ServiceRegistrar) {
	pb.RegisterLeaseServer(server, &peerLeaseService{Server: s})
}

// OnRelease shows a newly visible state to watchers. It does not block.
func (s *Server) OnRelease(state *mvcc.State) { s.watches.publish(state) }

// SetDiskFull says whether this member's disk is nearly full. While it is, the member refuses writes that
// add data and keeps a NOSPACE alarm raised. The alarm ends by itself afterwards.
func (s *Server) SetDiskFull(full bool) { s.diskFull.Store(full) }

// Drain ends the clients' open-ended streams with Unavailable and refuses new ones, so that they resume
// elsewhere. Health checks fail from then on, and other requests are still answered.
func (s *Server) Drain() { s.drain() }

// Run serves requests from guard until ctx ends. Meanwhile it feeds watchers and keeps the disk alarm, and
// while this member is a cleared leader it expires leases and compacts.
// It may be called again, with another guard, once it has returned.
func (s *Server) Run(ctx context.Context, guard Guard) {
	current := &session{Guard: guard, done: ctx.Done()}
	current.leaderLost.Store(new(make(chan struct{})))
	s.watches.publish(guard.Visible())
	s.watches.dispatch()
	s.leaderless.Store(false)
	s.session.Store(current)
	defer s.session.Store(nil)

	var tasks sync.WaitGroup
	tasks.Go(func() { s.watches.run(ctx) })
	for _, task := range []func(context.Context){
		s.leaderTask(current), s.expiryTask(current), s.compactionTask(current), s.diskTask(current),
	} {
		tasks.Go(func() {
			for wait.Sleep(ctx, tick) {
				limited, cancel := context.WithTimeout(ctx, s.timeout)
				task(limited)
				cancel()
			}
		})
	}
	tasks.Wait()
}

// fill completes a header that has the revision.
func (s *Server) fill(header *pb.ResponseHeader) *pb.ResponseHeader {
	identity := s.config.Member.Identity()
	header.ClusterId, header.MemberId, header.RaftTerm = identity.Cluster, identity.Member, identity.Term
	return header
}

func (s *Server) header(revision int64) *pb.ResponseHeader {
	return s.fill(&pb.ResponseHeader{Revision: revision})
}
