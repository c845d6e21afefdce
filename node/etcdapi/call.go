package etcdapi

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/leaseguard/leaseguard/internal/wait"
	"github.com/leaseguard/leaseguard/leaseguard"
)

// call is one request's session, and its context with the server's time-out. The timer starts only when
// something waits on the context, which a read under the lease never does.
type call struct {
	*session
	parent  context.Context
	timeout time.Duration

	once   sync.Once
	armed  atomic.Bool
	timed  context.Context
	cancel context.CancelFunc
}

var errNotServing = status.Error(codes.Unavailable, "leaseguard: this member has no cluster yet, or has not caught up with it")

// begin admits a request. Unless it fails, the caller must end the call.
func (s *Server) begin(ctx context.Context) (*call, error) {
	if s.leaderless.Load() && requiresLeader(ctx) && s.config.Member.Identity().Leader == 0 {
		return nil, rpctypes.ErrGRPCNoLeader
	}
	const poll = 10 * time.Millisecond
	for waited := time.Duration(0); ; waited += poll {
		if current := s.session.Load(); current != nil {
			return &call{session: current, parent: ctx, timeout: s.timeout}, nil
		}
		if waited >= s.leaderPatience() || !wait.Sleep(ctx, poll) {
			break
		}
	}
	// etcd's client ends a watch for good on "no leader", so only those who asked for that error get it.
	if requiresLeader(ctx) {
		return nil, rpctypes.ErrGRPCNoLeader
	}
	return nil, errNotServing
}

func (c *call) end() {
	if c.armed.Load() {
		c.cancel()
	}
}

func (c *call) current() context.Context {
	if c.armed.Load() {
		return c.timed
	}
	return c.parent
}

func (c *call) Done() <-chan struct{} {
	c.once.Do(func() {
		c.timed, c.cancel = context.WithTimeout(c.parent, c.timeout)
		c.armed.Store(true)
	})
	return c.timed.Done()
}

func (c *call) Deadline() (time.Time, bool) { return c.current().Deadline() }
func (c *call) Err() error                  { return c.current().Err() }
func (c *call) Value(key any) any           { return c.current().Value(key) }

// answer runs the body of a request as a call, and translates its error.
func answer[Response any](ctx context.Context, s *Server, body func(*call) (*Response, error)) (*Response, error) {
	c, err := s.begin(ctx)
	if err != nil {
		return nil, err
	}
	defer c.end()
	response, err := body(c)
	if err != nil {
		return nil, clientError(err)
	}
	return response, nil
}

// stream runs the body of an open-ended stream, and ends the stream early if this member can no longer serve
// it. The body may be blocked on the client then, so it has a goroutine of its own, which the end unblocks.
func (s *Server) stream(ctx context.Context, body func(*session) error) error {
	if s.draining.Err() != nil {
		return rpctypes.ErrGRPCStopped
	}
	c, err := s.begin(ctx)
	if err != nil {
		return err
	}
	defer c.end()
	var leaderLost <-chan struct{}
	if requiresLeader(ctx) {
		leaderLost = *c.leaderLost.Load()
	}
	result := make(chan error, 1)
	go func() { result <- body(c.session) }()
	select {
	case err := <-result:
		return clientError(err)
	case <-leaderLost:
		return rpctypes.ErrGRPCNoLeader
	case <-c.done:
		return rpctypes.ErrGRPCStopped
	case <-s.draining.Done():
		return rpctypes.ErrGRPCStopped
	}
}

// clientError returns the status for an error. That is never DeadlineExceeded or Canceled, on which etcd's
// client would send a write again that may have been committed.
func clientError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, leaseguard.ErrUnknown):
		return rpctypes.ErrGRPCTimeoutDueToLeaderFail
	case errors.Is(err, leaseguard.ErrOverloaded):
		return rpctypes.ErrGRPCRequestTooManyRequests
	case errors.Is(err, leaseguard.ErrTooLarge):
		return rpctypes.ErrGRPCRequestTooLarge
	case errors.Is(err, leaseguard.ErrClosed):
		return rpctypes.ErrGRPCStopped
	case errors.Is(err, leaseguard.ErrNotLeader):
		return rpctypes.ErrGRPCNotLeader
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, context.Canceled):
		return rpctypes.ErrGRPCTimeout
	}
	switch found, ok := status.FromError(err); {
	case !ok:
		return status.Error(codes.Unavailable, "leaseguard: "+err.Error())
	case found.Code() == codes.DeadlineExceeded, found.Code() == codes.Canceled:
		return rpctypes.ErrGRPCTimeout
	}
	return err
}

func requiresLeader(ctx context.Context) bool {
	return slices.Contains(metadata.ValueFromIncomingContext(ctx, rpctypes.MetadataRequireLeaderKey), rpctypes.MetadataHasLeader)
}

// leaderPatience is how long a member holds requests that require a leader. etcd refuses them at once,
// but here that would fail requests in the middle of a handoff.
func (s *Server) leaderPatience() time.Duration { return 3 * s.config.ElectionTimeout }

// leaderTask notices when the member has been without a leader for too long, and when it has one again.
func (s *Server) leaderTask(current *session) func(context.Context) {
	var since time.Time
	return func(context.Context) {
		switch {
		case s.config.Member.Identity().Leader != 0:
			since = time.Time{}
			s.leaderless.Store(false)
		case since.IsZero():
			since = time.Now()
		case time.Since(since) >= s.leaderPatience():
			s.leaderless.Store(true)
			close(*current.leaderLost.Swap(new(make(chan struct{}))))
		}
	}
}
