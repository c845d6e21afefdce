package leaseguard

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/internal/rules"
	"github.com/leaseguard/leaseguard/internal/wait"
	"github.com/leaseguard/leaseguard/leaseguard/clock"
	"github.com/leaseguard/leaseguard/leaseguard/internal/shim"
)

// Guard is one member: a state machine with states S and results R, the Raft under it, and its leases.
// It is safe for concurrent use.
type Guard[S State, R any] struct {
	config    Config[S]
	policy    rules.Policy
	timeout   time.Duration // the election timeout
	readTimer clock.Timer   // for lease reads; may be a little ahead of config.Timer
	origin    uint64        // tells this run's commands and entries from all others
	fsm       FSM[S, R]
	raft      *raft.Raft
	log       *shim.Log
	transport *shim.Transport

	life  context.Context
	stop  context.CancelCauseFunc
	tasks sync.WaitGroup
	done  chan struct{}

	view        atomic.Pointer[view[S]]
	released    atomic.Uint64 // stored after view, so that nobody hears of a release before readers see it
	storedRound atomic.Uint64 // the last entry of this run that reached the log
	counters    counters
	wake        struct{ proposer, forwarder, asker, clearer, detector, stored shim.Bell }

	mu       sync.Mutex
	rules    *rules.Member
	versions []version[S] // the visible state, then one for each unreleased entry
	reign    *reign
	role     role
	writes   writes[R]
	nextAsk  *ask
	catchUp  catchUp
	waiting  time.Duration // the timer when this leader began to wait for earlier leases, or 0
	waited   time.Duration
}

// New restores fsm from the stores and starts Raft.
func New[S State, R any](config Config[S], fsm FSM[S, R]) (*Guard[S, R], error) {
	readTimer := config.Timer
	if readTimer == nil {
		readTimer = newQuickTimer().read
	}
	if err := config.complete(); err != nil {
		return nil, err
	}
	g := newGuard(config, fsm)
	g.readTimer = readTimer
	log, snapshots, err := shim.NewLog(config.Logs, config.Snapshots, config.Timer, shim.LogHooks{
		Storing: func(entries []*raft.Log) { g.transport.SendAhead(entries) }, Stored: g.onStore, Failed: g.stop,
	})
	if err != nil {
		g.stop(err)
		return nil, fmt.Errorf("leaseguard: %w", err)
	}
	g.log = log
	g.transport = shim.NewTransport(config.Transport, log, config.Raft, shim.Hooks{Released: g.released.Load, Heard: g.onHeard})
	g.raft, err = raft.NewRaft(config.Raft, applier[S, R]{g}, log, config.Stable, snapshots, g.transport.ForRaft())
	if err != nil {
		err = errors.Join(fmt.Errorf("leaseguard: starting Raft: %w", err), context.Cause(g.life))
		g.stop(err)
		return nil, err
	}
	g.watchRaft()
	g.transport.Start(g.raft)

	g.tasks.Go(g.runProposer)
	g.tasks.Go(g.runAsker)
	g.tasks.Go(g.runClearer)
	if config.Peers != nil {
		g.tasks.Go(g.runForwarder)
		g.tasks.Go(g.runDetector)
	}
	g.startExperiment()
	go g.shutDown()
	return g, nil
}

func newGuard[S State, R any](config Config[S], fsm FSM[S, R]) *Guard[S, R] {
	var random [8]byte
	_, _ = rand.Read(random[:]) // It never fails.
	g := &Guard[S, R]{
		config:   config,
		policy:   rules.Policy{Duration: config.LeaseDuration, Drift: config.Drift, RequireBound: config.RequireBound},
		timeout:  config.Raft.HeartbeatTimeout,
		origin:   binary.BigEndian.Uint64(random[:]),
		fsm:      fsm,
		done:     make(chan struct{}),
		versions: []version[S]{{state: fsm.State()}},
		role:     role{changed: make(chan struct{})},
		writes:   writes[R]{sent: map[uint64]*write[R]{}},
	}
	g.life, g.stop = context.WithCancelCause(context.Background())
	g.rules = rules.New(g.policy)
	g.reign = newReign(g.life, 0, raft.Server{})
	w := &g.wake
	for _, b := range []*shim.Bell{&w.proposer, &w.forwarder, &w.asker, &w.clearer, &w.detector, &w.stored} {
		*b = shim.NewBell()
	}
	g.view.Store(&view[S]{versions: g.versions, changed: make(chan struct{})})
	return g
}

func (g *Guard[S, R]) shutDown() {
	<-g.life.Done()
	_ = g.transport.Stop() // Nothing is left to do with a transport that will not close.
	_ = g.raft.Shutdown().Error()
	g.tasks.Wait()
	close(g.done)
}

// Close stops the Guard, its Raft and its transport, but not its stores. A leader should hand off first.
func (g *Guard[S, R]) Close() {
	g.stop(ErrClosed)
	<-g.done
}

// Done is closed once the Guard has stopped.
func (g *Guard[S, R]) Done() <-chan struct{} { return g.done }

// Err is nil while the Guard runs, and then says why it stopped.
func (g *Guard[S, R]) Err() error { return context.Cause(g.life) }

// Raft returns the Raft, for forming the cluster, changing its members and taking snapshots.
// Hand off before removing the leader: one of two voters that removes itself and fails leaves no one electable.
func (g *Guard[S, R]) Raft() *raft.Raft { return g.raft }

// now reads the timer first: a lease is timed from before its entry was stamped.
func (g *Guard[S, R]) now() rules.Now { return g.withWall(g.config.Timer()) }

func (g *Guard[S, R]) withWall(timer time.Duration) rules.Now {
	now := rules.Now{Timer: timer}
	if g.config.Clock != nil {
		if interval, ok := g.config.Clock.Now(); ok {
			now.Wall = rules.Interval{Earliest: interval.Earliest.UnixNano(), Latest: interval.Latest.UnixNano()}
		}
	}
	return now
}

// await waits for event, or says why it gave up.
func (g *Guard[S, R]) await(ctx context.Context, event <-chan struct{}) error {
	select {
	case <-event:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-g.life.Done():
		return ErrClosed
	}
}

// pause is the delay before something that failed is tried again. It reports whether ctx still lives.
func (g *Guard[S, R]) pause(ctx context.Context) bool {
	return wait.Sleep(ctx, min(g.timeout/20, 25*time.Millisecond))
}
