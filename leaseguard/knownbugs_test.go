package leaseguard_test

import (
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/leaseguard"
)

// Issue 695: a heartbeat changes the term behind the back of an idle leader's main loop,
// which then writes an entry in its successor's term.
func TestKnownBug695HeartbeatSplitsTheLog(t *testing.T) {
	bugBothWays(t, func(t *testing.T, guarded bool) bool {
		s := bugNewStage(t, guarded, bugNever, raft.Voter)
		for range 20 { // The main loop must be idle, which cannot be seen from outside.
			s.a.elect(t)
			bugMust(t, s.a.write(t.Context()))
			time.Sleep(5 * time.Millisecond)
			theirs := s.a.CurrentTerm() + 1
			s.c.append(theirs, 0, nil)
			err := s.a.Apply([]byte("not the leader's"), 0).Error()

			var last raft.Log
			bugMust(t, s.a.disk.GetLog(s.a.LastIndex(), &last))
			if last.Term == theirs {
				return true
			}
			if !errors.Is(err, raft.ErrNotLeader) {
				t.Fatalf("a deposed leader answered a write with %v", err)
			}
		}
		return false
	})
}

const bugTransferTimeout = 2 * time.Second

// bugInterruptTransfers tries twice to transfer to a follower that lags, and is deposed before that catches up.
// Then it is elected again.
func bugInterruptTransfers(t *testing.T, s bugStage, transfer func(to raft.Server) error) {
	t.Helper()
	s.a.elect(t)
	catchUp := s.b.appends.shut(t)
	bugMust(t, s.a.write(t.Context()))
	bugAwait(t, "b to lag", s.b.appends.holding)
	for range 2 {
		var err error
		bugAwait(t, "the last transfer to end", func() bool {
			err = transfer(s.b.server)
			return !errors.Is(err, raft.ErrLeadershipTransferInProgress)
		})
		if err == nil {
			t.Fatal("a transfer to a follower that lags succeeded")
		}
	}
	theirs := s.a.CurrentTerm() + 1
	s.c.campaign(theirs)
	s.c.campaign(theirs) // This answer comes from the follower's loop, so replication has been told to stop.
	catchUp()
	s.a.elect(t)
}

func (m *bugMember) transferTo(to raft.Server) error {
	return m.LeadershipTransferToServer(to.ID, to.Address).Error()
}

// Issue 696: the second transfer waits for ever on replication that has ended, and Raft refuses writes while it does.
func TestKnownBug696InterruptedTransferRefusesWrites(t *testing.T) {
	bugBothWays(t, func(t *testing.T, guarded bool) bool {
		s := bugNewStage(t, guarded, bugTransferTimeout, raft.Voter)
		transfer := s.a.transferTo
		if guarded {
			transfer = func(to raft.Server) error {
				_, err := s.a.guard.Handoff(t.Context(), to.ID)
				return err
			}
		}
		bugInterruptTransfers(t, s, transfer)
		var err error
		if !bugWithin(2*bugTransferTimeout, func() bool { err = s.a.write(t.Context()); return err == nil }) {
			t.Logf("the leader refuses writes: %v", err)
		}
		return err != nil && (guarded || errors.Is(err, raft.ErrLeadershipTransferInProgress))
	})
}

func TestKnownBug696IsDetectedAndCuredByANewGuard(t *testing.T) {
	t.Parallel()
	s := bugNewStage(t, true, bugTransferTimeout, raft.Voter)
	bugInterruptTransfers(t, s, s.a.transferTo)
	bugAwait(t, "the Guard to stop", func() bool { return s.a.guard.Err() != nil })
	if err := s.a.guard.Err(); !errors.Is(err, leaseguard.ErrStuck) {
		t.Fatalf("the Guard stopped with %v, want ErrStuck", err)
	}
	<-s.a.guard.Done()

	s.a.bugPort = bugListen(t, s.a.server.ID, "127.0.0.1:0")
	s.a.start(t, true, bugTransferTimeout, s.members, nil)
	s.a.elect(t)
	if got, err := get(t.Context(), s.a.guard, "key"); got != "value" || err != nil {
		t.Errorf("the earlier write reads as %q (%v)", got, err)
	}
	bugMust(t, s.a.write(t.Context()))
}

// Issue 697: a follower keeps a log that disagrees with the snapshot that it installs. So it refuses
// the next append, to which a leader's only answer is the same snapshot.
func TestKnownBug697SnapshotsForEver(t *testing.T) {
	bugBothWays(t, func(t *testing.T, guarded bool) bool {
		s := bugNewStage(t, guarded, bugNever, raft.Voter)
		if !s.b.append(2, 1, bugNoops(2, 2, 20)) {
			t.Fatal("the old leader's entries were refused")
		}
		for range 3 {
			bugMust(t, s.c.install(3, 10, s.members, &bugGate{}))
			if s.c.append(3, 3, bugNoops(3, 11, 12)) {
				return !s.c.append(3, 3, bugNoops(3, 13, 13)) || s.a.LastIndex() != 13
			}
		}
		return true
	})
}

// Issue 666: heartbeats do not wait for the disk, so a leader that can commit nothing stays in office.
func TestKnownBug666StalledLeaderIsNotReplaced(t *testing.T) {
	const timeout = 2 * time.Second
	bugBothWays(t, func(t *testing.T, guarded bool) bool {
		all := []*bugMember{bugNewMember(t, "a"), bugNewMember(t, "b"), bugNewMember(t, "c")}
		members := raft.Configuration{Servers: []raft.Server{all[0].server, all[1].server, all[2].server}}
		peers := &bugPeers{guards: map[raft.ServerID]*leaseguard.Guard[table, string]{}}
		peers.Lock()
		for _, m := range all {
			m.start(t, guarded, timeout, members, peers)
			peers.guards[m.server.ID] = m.guard
		}
		peers.Unlock()
		leader, others := all[0], all[1:]
		leader.elect(t)
		bugMust(t, leader.write(t.Context()))

		leader.disk.appends.shut(t)
		go func() { _ = leader.write(t.Context()) }()
		bugAwait(t, "the disk to stall", leader.disk.appends.holding)
		stalled := time.Now()
		replaced := bugWithin(5*timeout, func() bool {
			return slices.ContainsFunc(others, func(m *bugMember) bool { return m.State() == raft.Leader && m.write(t.Context()) == nil })
		})
		t.Logf("replaced: %t, after %.1f election timeouts", replaced, float64(time.Since(stalled))/float64(timeout))
		return !replaced
	})
}

// Raft reads a snapshot on its main goroutine, with no deadline.
func TestKnownBugStalledSnapshotBlocksVotes(t *testing.T) {
	const timeout = 250 * time.Millisecond
	bugBothWays(t, func(t *testing.T, guarded bool) bool {
		s := bugNewStage(t, guarded, timeout, raft.Voter)
		var calls sync.WaitGroup
		defer calls.Wait()
		var sender bugGate
		defer sender.shut(t)()
		calls.Go(func() { _ = s.b.install(2, 10, s.members, &sender) })
		bugAwait(t, "the install to begin", func() bool { return s.a.disk.snapshotsBegun.Load() > 0 })

		voted := make(chan bool, 1)
		calls.Go(func() { voted <- s.c.campaign(3) })
		limit := 10 * timeout
		if guarded {
			limit = bugPatience / 2
		}
		return !bugWithin(limit, func() bool { return len(voted) > 0 }) || !<-voted
	})
}

// A member that missed a promotion refuses the promoted member its vote, though that may be the only one able to win.
func TestKnownBugMissedPromotionBlocksElection(t *testing.T) {
	bugBothWays(t, func(t *testing.T, guarded bool) bool {
		s := bugNewStage(t, guarded, bugNever, raft.Nonvoter)
		var poll raft.RequestPreVoteResponse
		request := &raft.RequestPreVoteRequest{RPCHeader: s.c.header(), Term: 3, LastLogTerm: 2, LastLogIndex: 5}
		bugMust(t, s.c.RequestPreVote(s.a.server.ID, s.a.server.Address, request, &poll))
		granted := s.c.campaign(3)
		if granted && s.b.campaign(3) {
			t.Error("it voted twice in one term")
		}
		return !poll.Granted || !granted
	})
}

// An install sets the members to the snapshot's, even if the log that is kept holds a later change.
func TestKnownBugSnapshotUndoesChangeOfMembers(t *testing.T) {
	bugBothWays(t, func(t *testing.T, guarded bool) bool {
		s := bugNewStage(t, guarded, bugNever, raft.Voter)
		fewer := raft.Configuration{Servers: s.members.Servers[:2]}
		entries := append(bugNoops(2, 2, 10), &raft.Log{Index: 11, Term: 2, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(fewer)})
		// The leader did not get the answer to these, so it sends a snapshot, and then the rest again.
		taken := s.b.append(2, 1, entries)
		bugMust(t, s.b.install(2, 5, s.members, &bugGate{}))
		if !taken || !s.b.append(2, 2, entries[4:]) {
			t.Fatal("an append was refused")
		}
		return !slices.Equal(s.a.GetConfiguration().Configuration().Servers, fewer.Servers)
	})
}

// A member's own snapshot that ends after a newer one was installed takes that one's place in Raft's memory.
func TestKnownBugSlowSnapshotOvertakesInstalledOne(t *testing.T) {
	bugBothWays(t, func(t *testing.T, guarded bool) bool {
		s := bugNewStage(t, guarded, bugNever, raft.Voter)
		bugMust(t, s.b.install(2, 5, s.members, &bugGate{}))
		finish := s.a.disk.snapshots.shut(t)
		own := s.a.Snapshot()
		bugAwait(t, "the member's own snapshot", s.a.disk.snapshots.holding)
		s.a.disk.snapshots.opened.Store(nil) // Later ones pass.
		bugMust(t, s.b.install(2, 50, s.members, &bugGate{}))
		finish()
		t.Logf("its own snapshot: %v", own.Error())
		return s.a.LastIndex() != 50
	})
}

// The Guard cuts appends to fit the follower's snapshot, so it must not do that while another is arriving.
func TestAppendDuringInstallIsCutToTheNewSnapshot(t *testing.T) {
	t.Parallel()
	s := bugNewStage(t, true, bugNever, raft.Voter)
	bugMust(t, s.b.install(2, 5, s.members, &bugGate{}))
	var sender bugGate
	finish := sender.shut(t)
	var calls sync.WaitGroup
	calls.Go(func() {
		if err := s.b.install(2, 50, s.members, &sender); err != nil {
			t.Error(err)
		}
	})
	bugAwait(t, "the install to begin", func() bool { return s.a.disk.snapshotsBegun.Load() == 2 })
	calls.Go(func() { s.b.append(2, 2, bugNoops(2, 6, 8)) })
	time.Sleep(100 * time.Millisecond) // Nothing shows that it has arrived.
	finish()
	calls.Wait()
	if !s.b.append(2, 2, bugNoops(2, 51, 51)) {
		t.Error("the append after the snapshot was refused")
	}
	if first, _ := s.a.disk.FirstIndex(); first != 51 {
		t.Errorf("the log starts at entry %d, so it has a gap before 51", first)
	}
}
