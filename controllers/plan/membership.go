package plan

import (
	"fmt"
	"slices"
)

// leaving says why a seat has to be given up, or returns "".
func (v view) leaving(s seat) (reason, why string) {
	if s.ordinal == nobody || s.ordinal >= v.replicas {
		return reasonScaleIn, "it is beyond spec.replicas"
	}
	switch m := v.Members[s.ordinal]; {
	case m.empty() && m.Report.GetId() != s.GetId():
		return reasonRepair, "it has lost its data"
	case m.Volume == VolumeDeleting:
		return reasonRepair, "its volume claim was deleted"
	case m.Volume == VolumeLost:
		return reasonRepair, "its volume is lost"
	case m.damaged():
		return reasonRepair, "its data is damaged"
	}
	return "", ""
}

func (m Member) damaged() bool { return m.Pod != nil && m.Pod.Damaged && m.Report == nil }

func (v view) remove(s seat, reason, why string) *Step {
	return &Step{
		Action: Remove, Member: s.ordinal, Via: v.leader, ID: s.GetId(), Reason: reason,
		Message: fmt.Sprintf("removing %s from the membership: %s", v.seatName(s), why),
	}
}

// removeDead gives up a leaving seat whose holder does no work, if the rest are a healthy quorum.
func (v view) removeDead() *Step {
	if !v.healthyQuorum() {
		return nil
	}
	for _, s := range slices.Backward(v.seats) {
		reason, why := v.leaving(s)
		if reason == "" || s.ordinal == v.leader || v.healthy(s) {
			continue
		}
		if s.ordinal != nobody && v.Members[s.ordinal].stopping() {
			continue
		}
		return v.remove(s, reason, why)
	}
	return nil
}

// retireWorking starts one healthy member on its way out, while all that are wanted are healthy
// voters. It is stopped before it is removed, since a removed member can no longer answer the clients connected to it.
func (v view) retireWorking() *Step {
	wanted := v.count(func(s seat) bool { return s.ordinal != nobody && s.ordinal < v.replicas })
	if _, found := v.unhealthySeat(); found || wanted < v.replicas {
		return nil
	}
	next := v.nextToRetire()
	if next == nil {
		return nil
	}
	reason, why := v.leaving(*next)
	switch {
	case v.voters() == 1:
		return wait(reason, "%s cannot be replaced until another member has its data: %s", v.name(next.ordinal), why)
	case next.ordinal == v.leader:
		return v.handoff(v.successor(), reason)
	case v.voters() == 2:
		// One of two voters cannot commit the removal of the other.
		return v.remove(*next, reason, why)
	}
	// A member that went out of turn keeps the budget spent, for drains too.
	budgetSpent := v.span() > len(v.seats)
	step := v.about(next.ordinal, Evict, reason, "stopping %s: "+why)
	switch surplus := next.ordinal >= v.replicas; {
	case surplus && budgetSpent:
		step.Action, step.Pods = Resize, Range{Count: next.ordinal}
	case surplus:
		step.Action, step.Pods = Retire, Range{Count: next.ordinal}
	case budgetSpent:
		step.Action = DeletePod
	}
	return step
}

// nextToRetire puts repairs first, the leader's last, while surplus members still hold copies of the data.
// Those follow from the highest ordinal down, as a StatefulSet can shed its pods in no other order.
func (v view) nextToRetire() *seat {
	var next *seat
	urgency := func(s seat) int {
		switch {
		case s.ordinal >= v.replicas:
			return s.ordinal
		case s.ordinal == v.leader:
			return len(v.Members)
		}
		return len(v.Members) + 1 + s.ordinal
	}
	for _, s := range v.seats {
		if reason, _ := v.leaving(s); reason != "" && (next == nil || urgency(s) > urgency(*next)) {
			next = &s
		}
	}
	return next
}

// discardVolumes deletes the volume, then the pod, of a member that has no seat and cannot take one.
func (v view) discardVolumes() *Step {
	if !v.healthyQuorum() {
		return nil
	}
	for i, m := range v.Members {
		if v.seated(i) || m.Volume == VolumeAbsent || v.foreign(i) {
			continue
		}
		if step := v.discardVolume(i); step != nil {
			return step
		}
	}
	return nil
}

func (v view) discardVolume(i int) *Step {
	switch m := v.Members[i]; {
	case m.Volume == VolumeDeleting:
		// A pod holds its claim only once it is scheduled.
		if m.Pod != nil && m.Pod.Host.Name != "" {
			return v.deletePod(i, reasonRepair, "deleting %s to release its old volume")
		}
	case !v.Pods.has(i):
		return v.about(i, DeleteVolume, reasonScaleIn, "deleting the volume of %s, which is no longer a member")
	case i < v.replicas && (v.ours(i) || m.damaged() || m.Volume == VolumeLost):
		return v.about(i, DeleteVolume, reasonRepair, "deleting the volume of %s, so that it joins afresh")
	}
	return nil
}

// resize runs a pod for every seat and every wanted member, but none on a former member's volume.
func (v view) resize() *Step {
	count := v.span()
	// A retired member gets its pod back only if the others turn out to need it.
	if v.healthyQuorum() {
		for count > v.replicas && (!v.seated(count-1) || !v.Pods.has(count-1)) {
			count--
		}
	}
	for i := range count {
		if !v.Pods.has(i) && !v.seated(i) && v.Members[i].Volume != VolumeAbsent && v.seatsRun() {
			return nil
		}
	}
	reason := reasonJoining
	if count < v.Pods.Count {
		reason = reasonScaleIn
	}
	return v.resizeTo(Range{Count: count}, reason)
}

func (v view) seatsRun() bool {
	return v.count(func(s seat) bool { return s.ordinal != nobody && !v.Pods.has(s.ordinal) }) == 0
}

// join brings in one empty member at a time: first as a learner, and with a vote once it has caught up.
func (v view) join() *Step {
	for _, s := range v.seats {
		if reason, _ := v.leaving(s); s.GetVoter() || reason != "" || !v.answers(s) || !v.Members[s.ordinal].present() {
			continue
		}
		if !s.GetCaughtUp() {
			return wait(reasonJoining, "waiting for %s to catch up", v.name(s.ordinal))
		}
		step := v.about(s.ordinal, Promote, reasonJoining, "giving %s its vote")
		step.Via, step.ID = v.leader, s.GetId()
		return step
	}
	for i, m := range v.Members[:v.replicas] {
		if m.present() && m.empty() && !v.seated(i) && m.Volume != VolumeDeleting && m.Volume != VolumeLost {
			step := v.about(i, AddLearner, reasonJoining, "adding %s as a learner")
			step.Via = v.leader
			return step
		}
	}
	return nil
}
