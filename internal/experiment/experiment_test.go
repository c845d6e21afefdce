package experiment_test

import (
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/internal/experiment"
)

// each runs test in virtual time under every configuration, and under none.
func each(t *testing.T, test func(*testing.T, experiment.Consistency)) {
	for _, consistency := range append(experiment.All(), experiment.Consistency{}) {
		t.Run(consistency.String(), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, consistency) })
		})
	}
}

func inherits(c experiment.Consistency) bool { return c == experiment.LeaseGuard || !c.Chosen() }

func leasesInLog(c experiment.Consistency) bool {
	return c == experiment.LogLease || c == experiment.DeferredCommit || inherits(c)
}

func TestParse(t *testing.T) {
	for _, want := range experiment.All() {
		if got, err := experiment.Parse(strings.ToUpper(want.String())); got != want || err != nil {
			t.Errorf("%v parsed as %v, %v", want, got, err)
		}
	}
	if _, err := experiment.Parse("ongaro"); err == nil || !strings.Contains(err.Error(), "heartbeat-lease") {
		t.Errorf("an unknown name gave %v", err)
	}
}

func TestOnlyQuorumReadsNeedTheNetwork(t *testing.T) {
	each(t, func(t *testing.T, consistency experiment.Consistency) {
		_, leader := start(t, consistency)
		leader.isolate()
		if _, err := leader.read(timeout / 5); (err != nil) != (consistency == experiment.Quorum) {
			t.Errorf("a read on a leader that was just cut off: %v", err)
		}
	})
}

func TestOnlyLogLeasesWriteToRenew(t *testing.T) {
	each(t, func(t *testing.T, consistency experiment.Consistency) {
		_, leader := start(t, consistency)
		before := leader.Status().LastIndex
		for range 100 {
			time.Sleep(lease / 25)
			if n, err := leader.read(time.Second); n != 1 || err != nil {
				t.Fatalf("read %d, %v", n, err)
			}
		}
		after := leader.Status()
		if wrote := after.LastIndex > before; wrote != leasesInLog(consistency) {
			t.Errorf("the log went from %d to %d", before, after.LastIndex)
		}
		if alone := after.Counts.LeaseReads == 100; alone == (consistency == experiment.Quorum) {
			t.Errorf("the reads were %+v", after.Counts)
		}
	})
}

func TestOnlyInconsistentReadsAreStale(t *testing.T) {
	each(t, func(t *testing.T, consistency experiment.Consistency) {
		c, old := start(t, consistency)
		old.seemDead()
		c.leader(old).write()
		n, err := old.read(time.Millisecond)
		if stale := err == nil && n == 1; stale != (consistency == experiment.Inconsistent) {
			t.Errorf("after a second write, the old leader read %d, %v", n, err)
		}
	})
}

func TestOnlyTheHeartbeatLeaseWaitsToElect(t *testing.T) {
	each(t, func(t *testing.T, consistency experiment.Consistency) {
		c, old := start(t, consistency)
		began := time.Now()
		old.seemDead()
		c.leader(old)
		least, most := time.Duration(0), timeout/2
		if consistency == experiment.HeartbeatLease {
			least, most = timeout*3/4, timeout*3/2
		}
		if took := time.Since(began); took < least || took > most {
			t.Errorf("the election took %v, want from %v to %v", took, least, most)
		}
	})
}

func TestWhatANewLeaderDoesWhileItWaits(t *testing.T) {
	each(t, func(t *testing.T, consistency experiment.Consistency) {
		c, old := start(t, consistency)
		old.seemDead()
		leader := c.leader(old)
		var calls sync.WaitGroup
		for _, m := range []*member{leader, c.other(old, leader)} {
			calls.Go(m.write)
			calls.Go(func() {
				began := time.Now()
				if _, err := m.read(time.Minute); err != nil {
					t.Error(err)
				}
				took := time.Since(began)
				if held := took > lease/2; held != (leasesInLog(consistency) && !inherits(consistency)) {
					t.Errorf("a read on %s took %v", m.id, took)
				}
			})
		}
		calls.Wait()
		counts := leader.Status().Counts
		if deferred := counts.DeferredWrites == 2; deferred != (consistency == experiment.DeferredCommit || inherits(consistency)) {
			t.Errorf("the new leader counted %+v", counts)
		}
	})
}

// A transfer's vote requests override Raft's own loyalty to a leader, so only the promise stops them.
func TestHeartbeatPromisesOutlastAForcedElection(t *testing.T) {
	cases := map[string]func(old, candidate, voter *member){
		"the candidate promised": func(old, _, voter *member) { old.cut(voter) },
		"the voter promised":     func(old, candidate, _ *member) { old.cut(candidate) },
	}
	for name, cut := range cases {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, old := start(t, experiment.HeartbeatLease)
				candidate := c.other(old)
				voter := c.other(old, candidate)
				cut(old, candidate, voter)
				time.Sleep(timeout * 11 / 10)
				old.isolate()
				request := &raft.TimeoutNowRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}}
				if err := voter.transport.TimeoutNow(candidate.id, candidate.transport.LocalAddr(), request, &raft.TimeoutNowResponse{}); err != nil {
					t.Fatal(err)
				}
				if _, err := old.read(time.Millisecond); err != nil {
					t.Fatalf("the old leader has no lease to protect: %v", err)
				}
				c.leader(old).write()
				if n, err := old.read(time.Millisecond); err == nil {
					t.Errorf("after a second write, the old leader read %d", n)
				}
			})
		})
	}
}
