// Package locks runs Flease on a member: the Locks service for clients, and the messages between
// members. Programs that want a lock use package lockclient.
//
// It is not a stable API: it serves this module's programs.
package locks

import (
	"context"
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/leaseguard/leaseguard/leaseguard/clock"
	"github.com/leaseguard/leaseguard/leaseguard/flease"
	"github.com/leaseguard/leaseguard/node/locks/internal/peerpb"
	"github.com/leaseguard/leaseguard/node/locks/lockpb"
)

// MaxSkew is the largest skew that Flease accepts, stated or measured.
const MaxSkew = time.Second

// MaxTTL and MaxWidth may never change: a member's wait must cover what any other version grants.
var limits = flease.Limits{MinTTL: 100 * time.Millisecond, MaxTTL: 10 * time.Second, MaxWidth: 2 * MaxSkew, MaxRegisters: 100_000}

// Cluster is what Flease needs of a member's surroundings.
type Cluster interface {
	// Voters returns the sorted IDs of the voters in the latest configuration of this member's Raft
	// log, committed or not. See [flease.Config].
	Voters() []string
	// Peer returns a connection that reaches the given member of this cluster, and no other.
	Peer(id string) (grpc.ClientConnInterface, error)
}

// Clock is a bounded clock that can say why it has no bound.
type Clock interface {
	clock.Bounded
	Status() clock.Status
}

// Config sets up a Service.
type Config struct {
	ID      string
	Cluster Cluster
	// MaxSkew, if set, is the most by which any two members' wall clocks differ. It replaces Clock.
	MaxSkew time.Duration
	// Clock is required without MaxSkew. While it has no bound, every request is refused.
	Clock   Clock
	Metrics prometheus.Registerer
}

// Service is one member's part in Flease.
type Service struct {
	member    *flease.Member
	transport *transport
	clock     Clock
	tick      time.Duration
	admitted  chan struct{}
	requests  *prometheus.CounterVec
	registers prometheus.Gauge
}

// New returns a service that takes part once Run has run for twelve seconds.
func New(config Config) (*Service, error) { return newService(config, limits) }

func newService(config Config, limits flease.Limits) (*Service, error) {
	if config.MaxSkew < 0 || config.MaxSkew > MaxSkew {
		return nil, fmt.Errorf("the skew is %v, and must be from 0 to %v", config.MaxSkew, MaxSkew)
	}
	s := &Service{
		transport: newTransport(config.Cluster),
		clock:     config.Clock,
		tick:      limits.MaxTTL / 20,
		admitted:  make(chan struct{}, maxRequests),
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "leaseguard_flease_requests_total", Help: "Lock requests that this member has answered.",
		}, []string{"method", "result"}),
		registers: prometheus.NewGauge(prometheus.GaugeOpts{
			Name: "leaseguard_flease_registers", Help: "Lock names that this member remembers.",
		}),
	}
	if config.MaxSkew > 0 {
		s.clock = statedSkew(config.MaxSkew)
	}
	var err error
	s.member, err = flease.NewMember(flease.Config{ID: config.ID, Limits: limits, Clock: s.clock, Voters: config.Cluster.Voters, Transport: s.transport})
	if err != nil {
		return nil, err
	}
	config.Metrics.MustRegister(s.requests, s.registers)
	return s, nil
}

// RegisterClient adds the Locks service to the client port's server.
func (s *Service) RegisterClient(server grpc.ServiceRegistrar) {
	lockpb.RegisterLocksServer(server, clientServer{Service: s})
}

// RegisterPeer adds the service that other members call to the peer port's server.
func (s *Service) RegisterPeer(server grpc.ServiceRegistrar) {
	peerpb.RegisterRegistersServer(server, peerServer{member: s.member})
}

// Run keeps time for the service until ctx ends. The service then sends no more messages.
func (s *Service) Run(ctx context.Context) {
	defer s.transport.close()
	ticker := time.NewTicker(s.tick)
	defer ticker.Stop()
	for {
		s.registers.Set(float64(s.member.Tick()))
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// statedSkew is the wall clock, trusted to be within this much of every other member's. Its interval
// reaches the whole skew each way, so that it agrees with members that use a measured bound.
type statedSkew time.Duration

func (s statedSkew) Now() (clock.Interval, bool) {
	now := time.Now().Round(0)
	return clock.Interval{Earliest: now.Add(-time.Duration(s)), Latest: now.Add(time.Duration(s))}, true
}

func (s statedSkew) Status() clock.Status {
	return clock.Status{Bounded: true, Bound: time.Duration(s)}
}
