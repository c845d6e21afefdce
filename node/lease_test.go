package node_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/leaseguard/leaseguard/leaseguard/clock"
	"github.com/leaseguard/leaseguard/node"
	"github.com/leaseguard/leaseguard/node/admin"
	"github.com/leaseguard/leaseguard/node/nodetest"
	"github.com/leaseguard/leaseguard/test/history"
)

// steady keeps a loaded machine from causing elections in tests that count terms.
func steady(_ int, config *node.Config) { config.ElectionTimeout = 2 * time.Second }

func put(t *testing.T, kv clientv3.KV, key, value string) int64 {
	t.Helper()
	response, err := kv.Put(nodetest.Context(t), key, value)
	if err != nil {
		t.Fatalf("put %s: %v", key, err)
	}
	return response.Header.Revision
}

func expect(t *testing.T, kv clientv3.KV, key, want string, options ...clientv3.OpOption) {
	t.Helper()
	response, err := kv.Get(nodetest.Context(t), key, options...)
	got := ""
	if err == nil && len(response.Kvs) > 0 {
		got = string(response.Kvs[0].Value)
	}
	if err != nil || got != want {
		t.Errorf("%s is %q (%v), want %q", key, got, err, want)
	}
}

func expectHeld(t *testing.T, kv clientv3.KV, key string, options ...clientv3.OpOption) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	if response, err := kv.Get(ctx, key, options...); err == nil {
		t.Errorf("%s was answered, with %v", key, response.Kvs)
	}
}

// underLoad runs faults while clients of every member work, checks their history, and returns its summary.
func underLoad(t *testing.T, c *nodetest.Cluster, faults func(progress func())) history.Summary {
	t.Helper()
	recorder := history.NewRecorder("load/", 16)
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for range 4 {
		client := recorder.Client(c.Client())
		clients.Go(func() {
			client.Run(ctx, history.Load{Writes: 0.3, Pause: 2 * time.Millisecond, Timeout: nodetest.Patience})
		})
	}
	seen := 0
	progress := func() {
		seen += len(recorder.OpsAfter(seen))
		nodetest.Await(t, "requests to be answered", func() bool { return len(recorder.OpsAfter(seen)) >= 40 })
	}
	progress()
	faults(progress)
	progress()
	stop()
	clients.Wait()
	if err := recorder.Client(c.Client()).Sweep(nodetest.Context(t)); err != nil {
		t.Fatal(err)
	}
	if err := history.Check(recorder.Ops(), t.ArtifactDir()); err != nil {
		t.Error(err)
	}
	return history.Summarize(recorder.Ops())
}

// gatedLog calls a function after each append.
type gatedLog struct {
	raft.LogStore
	after *atomic.Pointer[func()]
}

func (l gatedLog) StoreLogs(entries []*raft.Log) error {
	err := l.LogStore.StoreLogs(entries)
	if after := l.after.Load(); after != nil {
		(*after)()
	}
	return err
}

func TestPartitionedLeaderAndSuccessorBothRead(t *testing.T) {
	t.Parallel()
	// The test holds the lease timers, so no load on the machine can end the lease early.
	const lease = 3 * time.Second
	var timer atomic.Int64
	timer.Store(int64(time.Hour))
	var afterStore [3]atomic.Pointer[func()]
	c := nodetest.Start(t, nodetest.Options{Configure: func(i int, config *node.Config) {
		config.LeaseDuration, config.ElectionTimeout = lease, 2*time.Second
		config.Host.Timer = func() time.Duration { return time.Duration(timer.Load()) }
		config.Host.WrapLog = func(store raft.LogStore) raft.LogStore { return gatedLog{store, &afterStore[i]} }
	}})
	old := c.Leader()
	oldClient, others := c.Client(old), c.Others(old)
	put(t, oldClient, "calm", "1")
	acknowledged := put(t, oldClient, "limbo", "old")
	for _, m := range others {
		expect(t, c.Client(m), "limbo", "old")
	}

	// The partition begins when a follower has stored the next write, before it can say so.
	cut := func() { c.Isolate(old) }
	for i, m := range c.Members {
		if m != old {
			afterStore[i].Store(&cut)
		}
	}
	go func() { _, _ = oldClient.Put(t.Context(), "limbo", "new") }()
	next := c.Leader(others...)
	nextClient := c.Client(next)
	expect(t, nextClient, "calm", "1")

	before, deferred := next.Status().GetAppliedIndex(), make(chan error, 1)
	go func() {
		_, err := nextClient.Put(t.Context(), "deferred", "1")
		deferred <- err
	}()
	nodetest.Await(t, "the write to be applied", func() bool { return next.Status().GetAppliedIndex() > before })
	expect(t, oldClient, "limbo", "old")
	for _, m := range c.Members {
		client := c.Client(m)
		expect(t, client, "calm", "1")
		expect(t, client, "deferred", "")
		expect(t, client, "limbo", "old", clientv3.WithSerializable())
		if m != old {
			expectHeld(t, client, "limbo")
			expectHeld(t, client, "l", clientv3.WithPrefix())
		}
	}
	if response, err := nextClient.Get(t.Context(), "c", clientv3.WithPrefix()); err != nil || response.Header.Revision != acknowledged+1 {
		t.Errorf("a range outside limbo: %v, %v; want the revision at the end of limbo, %d", response, err, acknowledged+1)
	}
	if len(deferred) > 0 || next.Status().GetLease() != admin.LeaseState_LEASE_STATE_WAITING {
		t.Fatalf("the write was answered, or the leader is not waiting: %v", next.Status())
	}

	timer.Add(int64(lease * 12 / 10))
	if err := <-deferred; err != nil {
		t.Errorf("the deferred write: %v", err)
	}
	expect(t, nextClient, "limbo", "new")
	expectHeld(t, oldClient, "limbo")
}

func TestRollingRestartFailsNoRequest(t *testing.T) {
	t.Parallel()
	c := nodetest.Start(t, nodetest.Options{TLS: true, Configure: steady})
	leader := c.Leader()
	term := leader.Status().GetTerm()
	summary := underLoad(t, c, func(progress func()) {
		// The settings change on the way, as they do in an upgrade.
		for i, m := range append(c.Others(leader), leader) {
			m.Stop()
			progress()
			m.Config.LeaseDuration = time.Duration(i+1) * time.Second
			if i == 0 {
				m.Config.Reads = node.ReadsQuorum
			}
			m.Start()
			m.AwaitReady()
		}
	})
	if len(summary.Failed) > 0 {
		t.Error(summary)
	}
	if s := c.Leader().Status(); s.GetTerm() != term+1 || s.GetLeaseWait().AsDuration() != 0 {
		t.Errorf("after term %d the leader reports %v", term, s)
	}
}

func TestKilledLeadersFailNoRequestSentToOthers(t *testing.T) {
	t.Parallel()
	c := nodetest.Start(t, nodetest.Options{Configure: steady})
	for round := range 3 {
		leader := c.Leader()
		client, key := c.Client(c.Others(leader)...), fmt.Sprintf("k%d", round)
		first := put(t, client, key, "0")
		var killing sync.WaitGroup
		killing.Go(leader.Kill)
		for i := range int64(50) {
			if revision := put(t, client, key, "next"); revision != first+i+1 {
				t.Fatalf("write %d after revision %d got revision %d", i+1, first, revision)
			}
		}
		killing.Wait()
		leader.Start()
		c.AwaitReady()
	}
}

// settableClock claims a bound of a millisecond around a time that is wrong by its offset.
type settableClock struct {
	offset  atomic.Int64
	unbound atomic.Bool
}

func (c *settableClock) Now() (clock.Interval, bool) {
	now := time.Now().Add(time.Duration(c.offset.Load()))
	return clock.Interval{Earliest: now.Add(-time.Millisecond), Latest: now.Add(time.Millisecond)}, !c.unbound.Load()
}

func TestLyingWallClocksCauseNoStaleRead(t *testing.T) {
	t.Parallel()
	for _, mode := range []node.ClockMode{node.ClockAuto, node.ClockBounded} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			clocks := map[string]*settableClock{}
			c := nodetest.Start(t, nodetest.Options{Configure: func(_ int, config *node.Config) {
				clocks[config.Name] = &settableClock{}
				config.ClockMode, config.Host.Clock, config.LeaseDuration = mode, clocks[config.Name], 1500*time.Millisecond
			}})
			underLoad(t, c, func(progress func()) {
				// With the first sign the old leader thinks its lease young, and the others think it long over.
				for _, lie := range []time.Duration{-time.Hour, time.Hour} {
					old := c.Leader()
					oldClient, othersClient := c.Client(old), c.Client(c.Others(old)...)
					put(t, oldClient, "probe", "old")
					c.Isolate(old)
					for name, wall := range clocks {
						if wall.offset.Store(int64(-lie)); name == old.Config.Name {
							wall.offset.Store(int64(lie))
						}
					}
					put(t, othersClient, "probe", "new")
					expectHeld(t, oldClient, "probe")
					c.Heal()
					progress()
				}
			})
		})
	}
}

func TestBoundedLeaderWithoutABound(t *testing.T) {
	t.Parallel()
	var clocks [3]settableClock
	c := nodetest.Start(t, nodetest.Options{Configure: func(i int, config *node.Config) {
		steady(i, config)
		config.ClockMode, config.Host.Clock = node.ClockBounded, &clocks[i]
	}})
	leaseIs := func(want admin.LeaseState) {
		nodetest.Await(t, want.String(), func() bool { return c.Leader().Status().GetLease() == want })
	}
	summary := underLoad(t, c, func(progress func()) {
		leaseIs(admin.LeaseState_LEASE_STATE_HELD)
		old := c.Leader()
		for i := range clocks {
			clocks[i].unbound.Store(true)
		}
		leaseIs(admin.LeaseState_LEASE_STATE_QUORUM)
		progress()

		good := 0
		if c.Members[0] == old {
			good = 2
		}
		clocks[good].unbound.Store(false)
		nodetest.Await(t, "a handoff to the member with a bound", func() bool {
			return old.Status().GetLastHandoff().GetTo() == c.Members[good].Config.Name
		})
		leaseIs(admin.LeaseState_LEASE_STATE_HELD)
	})
	if len(summary.Failed) > 0 {
		t.Error(summary)
	}
}
