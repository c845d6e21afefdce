package leaseguard_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/leaseguard"
)

// cutAfterStore isolates the leader as soon as a follower has stored a marked entry,
// so the entry survives and the leader never applies it.
type cutAfterStore struct {
	unpipelined
	marked func(*raft.AppendEntriesRequest) bool
	cut    *atomic.Bool
}

func (c cutAfterStore) AppendEntries(id raft.ServerID, address raft.ServerAddress, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	if c.cut.Load() {
		return errors.New("cut")
	}
	err := c.unpipelined.AppendEntries(id, address, request, response)
	if c.marked(request) {
		c.cut.Store(true)
		return errors.New("cut")
	}
	return err
}

// losingAnswers makes member a, the first leader, fall silent after it has sent an entry that matches.
func losingAnswers(matches func(commands [][]byte) bool) func(*leaseguard.Config[table]) {
	return func(config *leaseguard.Config[table]) {
		if config.Raft.LocalID != "a" {
			return
		}
		config.Transport = cutAfterStore{unpipelined: config.Transport.(unpipelined), cut: &atomic.Bool{}, marked: func(request *raft.AppendEntriesRequest) bool {
			for _, entry := range request.Entries {
				if commands, err := leaseguard.CheckEntry(entry.Data); err == nil && matches(commands) {
					return true
				}
			}
			return false
		}}
	}
}

func TestOldAndNewLeaderShareALease(t *testing.T) {
	limbo := losingAnswers(func(commands [][]byte) bool { return len(commands) == 1 && string(commands[0]) == "limbo=new" })
	inCluster(t, limbo, func(t *testing.T, c *cluster) {
		old := c.members[0]
		old.put("calm=1")
		old.put("limbo=old")
		stamped := time.Now()
		go func() { _, _ = old.Propose(t.Context(), []byte("limbo=new")) }()
		synctest.Wait()
		c.isolate(old)
		next := c.leader(c.others(old)...)

		var waiting sync.WaitGroup
		waited := func(what string) {
			if since := time.Since(stamped); since < longLease {
				t.Errorf("%s after %v, within the old lease", what, since)
			}
		}
		for _, m := range c.others(old) {
			waiting.Go(func() {
				m.put("deferred" + string(m.server.ID) + "=1")
				waited("a write was acknowledged")
			})
			waiting.Go(func() {
				m.expect("limbo", "new")
				waited("a key in limbo was read")
			})
		}
		for time.Since(stamped) < longLease*8/10 {
			old.expectAtOnce("limbo", "old")
			for _, m := range c.members {
				m.expect("calm", "1")
				m.expect("deferredb", "")
				if shown := m.Visible(); shown["limbo"] != "old" || len(shown) != 2 {
					t.Fatalf("%s shows %v", m.server.ID, shown)
				}
			}
			next.expectAtOnce("calm", "1")
			time.Sleep(longLease / 10)
		}
		waiting.Wait()
		old.expectNoRead("limbo")
		if s := next.Status(); s.Counts.HeldReads != 1 || s.Counts.InheritedReads == 0 || s.Counts.DeferredWrites != 2 || s.Waited < longLease/2 {
			t.Errorf("the new leader reports %+v", s)
		}
	})
}

func TestSnapshotsCarryLeasesAndTheUnreleasedTail(t *testing.T) {
	inCluster(t, nil, func(t *testing.T, c *cluster) {
		old := c.members[0]
		old.put("k=old")
		c.isolate(old)
		next := c.leader(c.others(old)...)
		go func() { _, _ = next.Propose(t.Context(), []byte("k=new")) }()
		synctest.Wait()

		restarted := time.Now()
		for _, m := range c.others(old) {
			if err := m.Raft().Snapshot().Error(); err != nil {
				t.Fatal(err)
			}
			m.Close()
			if last, _ := m.disk.LastIndex(); last != 0 {
				t.Fatalf("the log still reaches %d, so the snapshot is not put to the test", last)
			}
		}
		for _, m := range c.others(old) {
			m.start()
			if got := m.Visible()["k"]; got != "old" {
				t.Errorf("%s shows %q from its snapshot", m.server.ID, got)
			}
		}
		old.expectAtOnce("k", "old")
		c.leader(c.others(old)...).expect("k", "new")
		if since := time.Since(restarted); since < longLease {
			t.Errorf("the write was shown %v after the restart", since)
		}
	})
}

func TestOnlyReadsRenew(t *testing.T) {
	inCluster(t, nil, func(t *testing.T, c *cluster) {
		leader := c.members[0]
		leader.put("k=v")
		last := leader.Status().LastIndex
		time.Sleep(10 * longLease)
		if s := leader.Status(); s.LastIndex != last || s.Lease != leaseguard.LeaseIdle {
			t.Fatalf("idle since entry %d, the leader reports %+v", last, s)
		}
		for range 100 {
			leader.expect("k", "v")
			time.Sleep(longLease / 10)
		}
		// Only the first read found no lease. The rest renewed it about twice in each duration.
		if s := leader.Status(); s.Counts.QuorumReads != 1 || s.LastIndex-last < 10 || s.LastIndex-last > 25 {
			t.Errorf("after ten leases of reads from entry %d, the leader reports %+v", last, s)
		}
	})
}

func TestQuorumReadsNeedAQuorumOfVotersAndNoEntry(t *testing.T) {
	inCluster(t, func(config *leaseguard.Config[table]) { config.LeaseDuration = 0 }, func(t *testing.T, c *cluster) {
		leader, voter, learner := c.members[0], c.members[1], c.members[2]
		if err := leader.Raft().DemoteVoter(learner.server.ID, 0, 0).Error(); err != nil {
			t.Fatal(err)
		}
		leader.put("k=v")
		last := leader.Status().LastIndex
		for _, m := range c.members {
			m.expectAtOnce("k", "v")
		}
		if s := leader.Status(); s.LastIndex != last || s.Counts.QuorumReads != 1 || s.Counts.LeaseReads != 0 {
			t.Errorf("after reads from entry %d, the leader reports %+v", last, s)
		}
		c.link(leader, false, voter)
		leader.expectNoRead("k")
	})
}

func TestHandoffLeavesNothingToWaitFor(t *testing.T) {
	inCluster(t, nil, func(t *testing.T, c *cluster) {
		ctx, stop := context.WithCancel(t.Context())
		var load sync.WaitGroup
		for _, m := range c.members {
			load.Go(func() {
				key := string(m.server.ID)
				for i := 1; ctx.Err() == nil; i++ {
					began := time.Now()
					if previous := m.put(fmt.Sprintf("%s=%d", key, i)); i > 1 && previous != strconv.Itoa(i-1) {
						t.Errorf("write %d of %s replaced %s", i, key, previous)
					}
					m.expect(key, strconv.Itoa(i))
					if took := time.Since(began); took >= electionTimeout {
						t.Errorf("a write and a read on %s took %v", key, took)
					}
					time.Sleep(time.Millisecond)
				}
			})
		}
		term := c.members[0].Status().Term
		for i := range 9 {
			time.Sleep(10 * time.Millisecond)
			from, to := c.members[i%3], c.members[(i+1)%3]
			handoff, err := from.Handoff(t.Context(), to.server.ID)
			synctest.Wait()
			if term++; err != nil || handoff.To != to.server.ID || handoff.Term != term || to.Status().Waited != 0 {
				t.Errorf("handoff %d: %+v, %v; the target reports %+v", i, handoff, err, to.Status())
			}
		}
		stop()
		load.Wait()
	})
}

func TestReadsStopBeforeTheEndLeaseCommits(t *testing.T) {
	var handingOff atomic.Bool
	inCluster(t, losingAnswers(func([][]byte) bool { return handingOff.Load() }), func(t *testing.T, c *cluster) {
		old := c.members[0]
		old.put("k=old")
		synctest.Wait()
		handingOff.Store(true)
		go func() { _, _ = old.Handoff(t.Context(), "") }()
		synctest.Wait()
		c.isolate(old)
		began := time.Now()
		c.leader(c.others(old)...).put("k=new")
		if took := time.Since(began); took > longLease/2 {
			t.Fatalf("the end-lease waived nothing: a write took %v", took)
		}
		old.expectNoRead("k")
	})
}

// deaf never passes a transfer on.
type deaf struct {
	raft.Transport
}

func (deaf) TimeoutNow(raft.ServerID, raft.ServerAddress, *raft.TimeoutNowRequest, *raft.TimeoutNowResponse) error {
	return nil
}

func TestFailedHandoffResumesTheLease(t *testing.T) {
	inCluster(t, func(config *leaseguard.Config[table]) { config.Transport = deaf{config.Transport} }, func(t *testing.T, c *cluster) {
		leader := c.members[0]
		var held sync.WaitGroup
		held.Go(func() {
			if _, err := leader.Handoff(t.Context(), "b"); err == nil {
				t.Error("the handoff succeeded")
			}
		})
		synctest.Wait()
		for _, m := range c.members {
			held.Go(func() { m.put(string(m.server.ID) + "=1") })
		}
		held.Wait()
		c.isolate(leader)
		leader.expectAtOnce("c", "1")
		if lease := c.leader(c.others(leader)...).Status().Lease; lease != leaseguard.LeaseWaiting {
			t.Errorf("the next leader's lease state is %v", lease)
		}
	})
}

func TestHandoffRefusesUnfitTargets(t *testing.T) {
	inCluster(t, nil, func(t *testing.T, c *cluster) {
		leader := c.members[0]
		c.isolate(c.members[1])
		time.Sleep(2 * electionTimeout)
		for _, target := range []raft.ServerID{"a", "b", "nobody"} {
			if _, err := leader.Handoff(t.Context(), target); !errors.Is(err, leaseguard.ErrNoTarget) {
				t.Errorf("handing off to %s: %v", target, err)
			}
		}
		if _, err := c.members[2].Handoff(t.Context(), ""); !errors.Is(err, leaseguard.ErrNotLeader) {
			t.Errorf("handing off from a follower: %v", err)
		}
		if handoff, err := leader.Handoff(t.Context(), ""); err != nil || handoff.To != "c" {
			t.Errorf("handing off to anyone: %+v, %v", handoff, err)
		}
	})
}

func TestForwardedWritesTakeEffectOnce(t *testing.T) {
	inCluster(t, nil, func(t *testing.T, c *cluster) {
		leader, follower := c.members[0], c.members[1]
		follower.put("k=1")
		last := leader.Status().LastIndex
		c.mu.Lock()
		c.loseReplies = 3
		c.mu.Unlock()
		follower.put("k=2")
		time.Sleep(time.Second)
		if now := leader.Status().LastIndex; now != last+1 {
			t.Errorf("one write, sent four times, made %d entries", now-last)
		}
		leader.Close()
		if previous := follower.put("k=3"); previous != "2" {
			t.Errorf("the write sent to a dead leader replaced %q", previous)
		}
	})
}

func TestReturningMemberCatchesUpAtOnce(t *testing.T) {
	inCluster(t, nil, func(t *testing.T, c *cluster) {
		away := c.members[2]
		c.isolate(away)
		c.members[0].put("k=v")
		time.Sleep(time.Minute) // Raft's own back-off would be at 10 s by now.
		if away.Status().CaughtUp {
			t.Error("a member that was cut off for a minute counts as caught up")
		}
		c.rejoin(away)
		time.Sleep(electionTimeout)
		if away.Visible()["k"] != "v" || !away.Status().CaughtUp {
			t.Errorf("it shows %v and reports %+v", away.Visible(), away.Status())
		}
	})
}

func TestLeadNeedsAClearedLeader(t *testing.T) {
	inCluster(t, nil, func(t *testing.T, c *cluster) {
		old := c.members[0]
		if _, err := c.members[1].Lead(t.Context()); !errors.Is(err, leaseguard.ErrNotLeader) {
			t.Errorf("on a follower: %v", err)
		}
		old.put("k=v")
		began := time.Now()
		c.isolate(old)
		next := c.leader(c.others(old)...)
		if term, err := next.Lead(t.Context()); err != nil || term != next.Status().Term || time.Since(began) < longLease {
			t.Errorf("term %d and %v, after %v", term, err, time.Since(began))
		}
	})
}

func TestWithoutPeersOnlyTheLeaderAnswers(t *testing.T) {
	inCluster(t, func(config *leaseguard.Config[table]) { config.Peers = nil }, func(t *testing.T, c *cluster) {
		c.members[0].put("k=v")
		synctest.Wait()
		follower := c.members[1]
		_, writeErr := follower.Propose(t.Context(), []byte("k=w"))
		_, readErr := follower.Read(t.Context(), nil)
		if !errors.Is(writeErr, leaseguard.ErrNotLeader) || !errors.Is(readErr, leaseguard.ErrNotLeader) || follower.Visible()["k"] != "v" {
			t.Errorf("the follower answers %v and %v, and shows %v", writeErr, readErr, follower.Visible())
		}
	})
}

func TestWritesAreLimited(t *testing.T) {
	inCluster(t, nil, func(t *testing.T, c *cluster) {
		m := c.members[1]
		large := make([]byte, leaseguard.MaxCommandBytes+1)
		if _, err := m.Propose(t.Context(), large); !errors.Is(err, leaseguard.ErrTooLarge) {
			t.Errorf("a command over the limit: %v", err)
		}
		c.isolate(m)
		ctx, giveUp := context.WithCancel(t.Context())
		for range 16 {
			go func() { _, _ = m.Propose(ctx, large[1:]) }()
		}
		synctest.Wait()
		if _, err := m.Propose(ctx, []byte("k=v")); !errors.Is(err, leaseguard.ErrOverloaded) {
			t.Errorf("with 64 MiB waiting: %v", err)
		}
		giveUp()
		synctest.Wait()
		c.rejoin(m)
		m.put("k=v")
	})
}

func TestForeignEntryStopsTheGuard(t *testing.T) {
	inCluster(t, nil, func(t *testing.T, c *cluster) {
		leader := c.members[0]
		leader.Raft().Apply([]byte("k=not from a Guard"), 0)
		<-leader.Done()
		if !errors.Is(leader.Err(), leaseguard.ErrDamaged) || len(leader.Visible()) != 0 {
			t.Errorf("it stopped with %v, and shows %v", leader.Err(), leader.Visible())
		}
	})
}

func TestBadConfigIsRefused(t *testing.T) {
	for field, spoil := range map[string]func(*leaseguard.Config[table]){
		"Logs":                     func(c *leaseguard.Config[table]) { c.Logs = nil },
		"LeaseDuration":            func(c *leaseguard.Config[table]) { c.LeaseDuration = -1 },
		"Drift":                    func(c *leaseguard.Config[table]) { c.Drift = 1 },
		"ProtocolVersion":          func(c *leaseguard.Config[table]) { c.Raft.ProtocolVersion = 2 },
		"NoSnapshotRestoreOnStart": func(c *leaseguard.Config[table]) { c.Raft.NoSnapshotRestoreOnStart = true },
		"LocalID":                  func(c *leaseguard.Config[table]) { c.Raft.LocalID = "" },
	} {
		_, transport := raft.NewInmemTransport("")
		disk := raft.NewInmemStore()
		config := leaseguard.Config[table]{Raft: raft.DefaultConfig(), Logs: disk, Stable: disk, Snapshots: raft.NewInmemSnapshotStore(), Transport: transport}
		config.Raft.LocalID = "a"
		spoil(&config)
		if _, err := leaseguard.New(config, &store{}); err == nil || !strings.Contains(err.Error(), field) {
			t.Errorf("a bad %s: %v", field, err)
		}
	}
}
