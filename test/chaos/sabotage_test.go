//go:build linux

package chaos

import (
	"errors"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/leaseguard/leaseguard/node"
	"github.com/leaseguard/leaseguard/node/admin"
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
		if errors.Is(err, errRace) {
			t.Fatal(err)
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

func TestCatchesMemberWithOtherData(t *testing.T) {
	_, err := play(t, plainSetup(folder), t.TempDir(), func(r *round) {
		spare := r.members[r.size]
		r.await("the spare to hold data of its own", func() bool {
			_, _ = spare.admin.Form(r.ctx, &admin.FormRequest{PeerAddresses: []string{spare.Peer}}) // The put tells.
			_, err := spare.client.Put(r.ctx, "ballast", "other")
			return err == nil
		})
		spare.wanted = true
		r.compareHashes(firstRevision)
	})
	if !errors.Is(err, errDiverged) {
		t.Errorf("got %v, want different hashes", err)
	}
}

func TestCatchesBadWatches(t *testing.T) {
	const key = prefix + "0/0"
	first, second := sighting{event{key, "v1", 2}, 10}, sighting{event{key, "v2", 3}, 20}
	get := history.Op{Request: history.Request{Kind: history.Get}, Call: 15, Revision: 2}
	get.Seen[0] = history.Entry{Value: "v1", Revision: 2}
	put := history.Op{Request: history.Request{Kind: history.Put}, Value: "v2", Call: 15, Revision: 3, Seen: get.Seen}
	check := func(a, b []sighting) error {
		return checkWatches([]*watch{{seen: a}, {seen: b}}, []history.Op{get, put})
	}
	sound := []sighting{first, second}
	if err := check(sound, sound[:1]); err != nil {
		t.Fatal(err)
	}
	for name, err := range map[string]error{
		"a gap":                    check(sound, sound[1:]),
		"a repeat":                 check(sound, []sighting{first, first}),
		"another value":            check(sound, []sighting{first, {event{key, "v3", 3}, 20}}),
		"a missing write":          check(sound[:1], sound[:1]),
		"a value that nobody read": check([]sighting{{event{key, "v3", 2}, 10}, second}, nil),
		"an event before release":  check(sound, []sighting{first, {second.event, 12}}),
	} {
		if !errors.Is(err, errWatch) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
