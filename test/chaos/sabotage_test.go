//go:build linux

package chaos

import (
	"errors"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/leaseguard/leaseguard/node"
	"github.com/leaseguard/leaseguard/test/history"
)

// plainSetup has a lease that outlasts an election even on a slow machine.
func plainSetup(disk fileSystem) setup {
	return setup{seed: *firstSeed, size: 3, disk: disk, pause: gentle, protocol: protocol{
		Reads: node.ReadsLeaseGuard, Clock: node.ClockTimer, Lease: 8 * electionTimeout, Election: electionTimeout,
	}}
}

// mustCatch plays rounds until porcupine refuses one. A sabotage only shows if its leader was really in office.
func mustCatch(t *testing.T, s setup, script func(*round)) {
	t.Helper()
	for range 5 {
		dir := t.TempDir()
		_, err := play(t, s, dir, script)
		if err == nil {
			s.seed++
			continue
		}
		if pictures, _ := filepath.Glob(filepath.Join(dir, "*.html")); !errors.Is(err, history.ErrNotLinearizable) || len(pictures) == 0 {
			t.Fatalf("want a history that is not linearizable, and its picture; got %d pictures and: %v", len(pictures), err)
		}
		t.Logf("caught: %v", err)
		return
	}
	t.Fatal("the checks found nothing wrong")
}

// deposeLeader cuts the leader off, and lets clients read on both sides once the others write.
func deposeLeader(sabotage func(leader *member, others []*member)) func(*round) {
	return func(r *round) {
		r.step(rand.New(rand.NewPCG(r.seed, 1)), fault{name: "black hole", opens: true, inject: func(s *strike) bool {
			s.victim = s.awaitLeader()
			sabotage(s.victim, s.others(s.victim))
			s.awaitWrite()
			blackHole(s)
			for range 20 {
				s.awaitWrite()
			}
			for _, m := range s.members {
				m.change(func(c *conditions) { c.Drift = 0 })
			}
			return true
		}})
	}
}

func TestDeposedLeaderServesNoStaleRead(t *testing.T) {
	mustPlay(t, plainSetup(folder), deposeLeader(func(leader *member, others []*member) {
		leader.change(func(c *conditions) { c.Drift = -0.1 })
		for _, m := range others {
			m.change(func(c *conditions) { c.Drift = 0.1 })
		}
	}))
}

func TestCatchesLeaseThatNeverEnds(t *testing.T) {
	mustCatch(t, plainSetup(folder), deposeLeader(func(leader *member, _ []*member) {
		leader.change(func(c *conditions) { c.Drift = -1 })
	}))
}

func TestCatchesLeaderThatDoesNotWait(t *testing.T) {
	mustCatch(t, plainSetup(folder), deposeLeader(func(_ *member, others []*member) {
		for _, m := range others {
			m.change(func(c *conditions) { c.Drift = 1000 })
		}
	}))
}

// loseWrites breaks every member, lets them acknowledge writes, and cuts the power.
func loseWrites(sabotage func(*conditions)) func(*round) {
	return func(r *round) {
		for _, m := range r.members {
			m.change(sabotage)
		}
		for range 5 {
			r.awaitWrite()
		}
		r.cutPower(r.members)
	}
}

func TestCatchesAcknowledgementBeforeWrite(t *testing.T) {
	mustCatch(t, plainSetup(folder), loseWrites(func(c *conditions) { c.Hasty = true }))
}
