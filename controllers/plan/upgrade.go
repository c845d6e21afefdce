package plan

import (
	"slices"
	"time"
)

// lockRest outlasts the time for which a restarted member takes no part in diskless locks.
const lockRest = 15 * time.Second

func (v view) outdated() int {
	n := 0
	for _, m := range v.Members {
		if m.Pod != nil && !m.Pod.Updated {
			n++
		}
	}
	return n
}

// replaceBroken updates pods that serve nobody, which is how a reverted spec heals the cluster.
func (v view) replaceBroken() *Step {
	if !v.TemplateCurrent || v.templateInDoubt() {
		return nil
	}
	for i, m := range slices.Backward(v.Members[:]) {
		if !m.present() || m.Pod.Updated || m.Pod.Ready || m.Report.GetReady() || i == v.leader {
			continue
		}
		// A pod on a dead host would not come back, and one that holds a deleted claim may hold the last copy.
		if v.Pods.has(i) && !m.Pod.Host.Down && m.Volume != VolumeDeleting && !v.quorumNeeds(i) {
			return v.about(i, DeletePod, reasonUpgrade, "replacing %s, which is out of date and not ready")
		}
	}
	return nil
}

// quorumNeeds reports whether the leader's majority, or an election, may rest on a member that is not ready.
func (v view) quorumNeeds(i int) bool {
	if v.leader == nobody {
		// A majority that cannot elect in all this time has settings that must be replaced.
		return v.ours(i) && v.Now.Sub(v.Members[i].Pod.Since) < patience
	}
	others := v.count(func(s seat) bool {
		working := v.answers(s) && v.Members[s.ordinal].present() && (s.GetLive() || s.ordinal == v.leader)
		return s.GetVoter() && s.ordinal != i && working
	})
	return v.seated(i) && others < majority(v.voters())
}

// templateInDoubt reports whether the present spec is being tried on a pod and works on none yet.
func (v view) templateInDoubt() bool {
	tried := false
	for i, m := range v.Members {
		switch {
		case !v.Pods.has(i):
		case m.Pod == nil || m.stopping():
			tried = true
		case m.Pod.Updated && (m.Report.GetReady() || m.Report != nil && (v.leader == nobody || m.empty())):
			return false
		case m.Pod.Updated && !m.Pod.Host.Down:
			tried = true
		}
	}
	return tried
}

// awaitLocks keeps a majority serving diskless locks through an upgrade, so that none lapses.
func (v view) awaitLocks() *Step {
	if !v.Object.Spec.Flease.Enabled || v.outdated() == 0 {
		return nil
	}
	for i, m := range v.Members[:v.replicas] {
		if v.Now.Sub(m.Pod.Since).Abs() < lockRest {
			return v.about(i, Wait, reasonUpgrade, "waiting for %s to serve locks again")
		}
	}
	return nil
}

// upgrade replaces followers one at a time, then moves leadership once, then replaces the old leader.
// Every member is healthy when it runs.
func (v view) upgrade() *Step {
	if !v.TemplateCurrent {
		return wait(reasonUpgrade, "waiting for the StatefulSet to take the new spec")
	}
	for i, m := range slices.Backward(v.Members[:v.replicas]) {
		if !m.Pod.Updated && i != v.leader {
			return v.about(i, Evict, reasonUpgrade, "replacing %s")
		}
	}
	if v.Members[v.leader].Pod.Updated {
		return nil
	}
	if next := v.successor(); next != nobody {
		return v.handoff(next, reasonUpgrade)
	}
	return v.about(v.leader, Evict, reasonUpgrade, "replacing %s, the only member, with downtime")
}
