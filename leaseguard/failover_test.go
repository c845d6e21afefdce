package leaseguard_test

import (
	"testing"
	"testing/synctest"
	"time"
)

// Raft's timers are random, and in some runs one has begun a pre-vote just before the Guard campaigns.
func TestSilentLeaderIsReplacedInOneTimeout(t *testing.T) {
	for range 100 {
		inCluster(t, nil, func(t *testing.T, c *cluster) {
			old := c.leader(c.members...)
			c.isolate(old)
			began := time.Now()
			c.leader(c.others(old)...)
			if took := time.Since(began); took > electionTimeout*13/10 {
				t.Errorf("it took %v", took)
			}
		})
	}
}

func TestDeadLeaderIsReplacedWithoutATimeout(t *testing.T) {
	inCluster(t, nil, func(t *testing.T, c *cluster) {
		leader := c.members[0]
		leader.put("k=v")
		synctest.Wait()
		leader.Close()
		c.members[1].Suspect("a")
		if took := c.members[1].expect("k", "v"); took > electionTimeout/10 {
			t.Errorf("reads resumed after %v", took)
		}
	})
}

func TestOneBadLinkDeposesNobody(t *testing.T) {
	inCluster(t, nil, func(t *testing.T, c *cluster) {
		leader := c.members[0]
		term := leader.Status().Term
		c.link(leader, false, c.members[2])
		for range 50 {
			c.members[2].Suspect("a")
			time.Sleep(electionTimeout)
		}
		if s := leader.Status(); s.Term != term || s.Leader != "a" {
			t.Errorf("the leader of term %d reports %+v", term, s)
		}
	})
}
