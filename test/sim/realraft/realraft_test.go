package realraft

import (
	"errors"
	"flag"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/leaseguard/leaseguard/test/sim/lists"
)

var (
	seeds     = flag.Uint64("seeds", 30, "how many seeds to run")
	firstSeed = flag.Uint64("seed", 1, "the first seed")
	raftLog   = flag.Bool("raftlog", false, "print Raft's own log")
)

const faultsPerSeed = 20

// tally counts what runs have been through, so that a harness that reaches nothing cannot pass.
type tally map[string]uint64

func (y tally) add(c *cluster) {
	y["checked operations"] += uint64(len(c.history.ops))
	y["handoffs"] += uint64(c.handoffs.Load())
	y["terms"] += c.history.term
	y["added members"] += uint64(len(c.ids) - c.founders)
	y["restarts"] += uint64(len(c.runs) - len(c.ids))
	for _, p := range c.runs {
		counts := p.guard.Status().Counts
		y["lease reads"] += counts.LeaseReads
		y["inherited reads"] += counts.InheritedReads
		y["held reads"] += counts.HeldReads
		y["quorum reads"] += counts.QuorumReads
		y["follower reads"] += counts.FollowerReads
		y["writes"] += counts.Writes
		y["deferred writes"] += counts.DeferredWrites
		y["snapshot installs"] += uint64(p.installs.Load())
		y["divergent logs"] += uint64(p.disk.truncated)
	}
}

func TestFaults(t *testing.T) {
	total, ran := tally{}, 0
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := newCluster(t, seed, func(*settings) {})
				faults := c.chooseFaults()
				for range faultsPerSeed {
					pick(c.dice, faults...)(c.victim())
					time.Sleep(c.dice.upTo(pick(c.dice, electionTimeout/4, 2*electionTimeout, 5*electionTimeout)))
					if c.dice.oneIn(2) {
						c.mend()
						time.Sleep(c.dice.upTo(3 * electionTimeout))
					}
				}
				if err := c.finish(); err != nil {
					t.Error(err)
				}
				total.add(c)
				ran++
			})
		})
	}
	t.Logf("%d seeds: %v", ran, total)
	for what, n := range total {
		if n == 0 && ran >= 20 {
			t.Errorf("%d seeds had no %s", ran, what)
		}
	}
}

func TestHandoffsFailNoRequestAndWaitForNoLease(t *testing.T) {
	for seed := *firstSeed; seed <= *firstSeed+*seeds/10; seed++ {
		synctest.Test(t, func(t *testing.T) {
			c := newCluster(t, seed, func(s *settings) {
				s.leases, s.forwarding, s.seeded = []time.Duration{time.Minute}, true, false
				s.snapshotEvery, s.appendLimit, s.requestGap = 1000, 64, electionTimeout/10
				s.patience, s.allowed = []time.Duration{20 * electionTimeout}, nil
			})
			for range 10 {
				time.Sleep(c.dice.upTo(electionTimeout))
				if _, err := c.awaitLeader().guard.Handoff(t.Context(), ""); err != nil {
					c.history.fail(err)
				}
			}
			if err := c.finish(); err != nil {
				t.Errorf("seed %d: %v", seed, err)
			}
		})
	}
}

// A timer that loses time breaks the one assumption that leases make, so the checks must object.
func TestChecksCatchALeaderWhoseTimerStops(t *testing.T) {
	for _, stops := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c := newCluster(t, 1, func(s *settings) {
				s.leases, s.forwarding, s.wallClocks = []time.Duration{electionTimeout}, true, false
				s.requestGap, s.writesIn20 = electionTimeout/20, 8
			})
			c.awaitLeader()
			time.Sleep(2 * electionTimeout)
			leader := c.awaitLeader()
			c.depose(leader)
			for range 100 {
				time.Sleep(electionTimeout / 10)
				if stops {
					leader.lostTime.Add(int64(electionTimeout / 10))
				}
			}
			err := c.finish()
			caught := errors.Is(err, lists.ErrOrder) && errors.Is(err, errOutdated)
			if stops && !caught || !stops && err != nil {
				t.Errorf("with a timer that stops: %v; got: %v", stops, err)
			}
		})
	}
}
