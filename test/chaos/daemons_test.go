//go:build linux && daemons

package chaos

import (
	"bytes"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
)

func TestPowerCutsLoseNothing(t *testing.T) {
	s := plainSetup(ext4)
	s.protocol.Lease = electionTimeout
	mustPlay(t, s, func(r *round) {
		dice := rand.New(rand.NewPCG(r.seed, 1))
		for range 2 {
			loseWrites(func(*conditions) {})(r)
			r.revive()
			r.step(dice, fault{name: "kill in a snapshot", inject: killInSnapshot, opens: true}, fault{name: "power cut", inject: powerCut})
		}
	})
}

func TestCatchesAcknowledgementBeforeSync(t *testing.T) {
	mustCatch(t, plainSetup(ext4), loseWrites(func(c *conditions) { c.NoSync = true }))
}

func TestFullVolume(t *testing.T) {
	s := plainSetup(tmpfs)
	s.protocol.Lease = electionTimeout
	mustPlay(t, s, func(r *round) {
		leader := r.awaitLeader()
		logged := func(text string) func() bool {
			return func() bool {
				log, err := os.ReadFile(leader.logFile)
				r.must(err)
				return bytes.Contains(log, []byte(text))
			}
		}
		r.must(leader.volume.fill())
		// The alarm stops puts, but a delete is still logged, and this one needs new pages.
		go func() { _, _ = leader.client.Delete(r.ctx, strings.Repeat("k", 1<<20)) }()
		r.await("the leader's log to run out of space", logged("the disk is full: this member waits"))
		r.await("another leader", func() bool {
			next := r.leader()
			return next != nil && next != leader
		})
		r.must(leader.volume.unfill())
		r.await("the old leader to write again", logged("the disk has room again"))
		r.awaitWrite()
	})
}
