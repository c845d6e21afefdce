package plan

import (
	"fmt"
	"time"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

// settleTime keeps a wavering clock or zone from moving leadership again and again.
const settleTime = 10 * time.Second

// flaws is a set of reasons against a member as leader. A smaller value is a better leader.
type flaws uint

const (
	flawOutdated flaws = 1 << iota
	flawZone
	flawClock
	flawSeat
	flawHost
)

func (v view) flaws(i int) flaws {
	m, spec := v.Members[i], v.Object.Spec
	var found flaws
	if m.Pod.Host.Leaving {
		found |= flawHost
	}
	if i >= v.replicas || m.Volume == VolumeDeleting || m.Volume == VolumeLost {
		found |= flawSeat
	}
	if spec.Clock.Mode != v1alpha1.ClockTimer && m.Report.GetClock().GetBound() == nil {
		found |= flawClock
	}
	if zone := spec.Leadership.PreferredZone; zone != "" && m.Pod.Host.Zone != zone {
		found |= flawZone
	}
	if !m.Pod.Updated {
		found |= flawOutdated
	}
	return found
}

// advantage names the weightiest respect in which member a is a better leader than b, or returns "".
func (v view) advantage(a, b int) string {
	ours, theirs := v.flaws(a), v.flaws(b)
	if ours >= theirs {
		return ""
	}
	switch differ := ours ^ theirs; {
	case differ >= flawHost:
		return v1alpha1.HandoffHostRemoval
	case differ >= flawSeat && b >= v.replicas:
		return v1alpha1.HandoffScaleIn
	case differ >= flawSeat:
		return v1alpha1.HandoffRepair
	case differ >= flawClock:
		return v1alpha1.HandoffClock
	case differ >= flawZone:
		return v1alpha1.HandoffPreferredZone
	}
	return ""
}

// successor is the best healthy voter other than the leader, or nobody. One that is to be removed
// comes last, wherever it runs: it would only hand leadership back.
func (v view) successor() int {
	rank := func(i int) flaws {
		found := v.flaws(i)
		if found&flawSeat != 0 {
			found |= flawHost << 1
		}
		return found
	}
	best := nobody
	for _, s := range v.seats {
		if s.ordinal != v.leader && v.healthy(s) && (best == nobody || rank(s.ordinal) < rank(best)) {
			best = s.ordinal
		}
	}
	return best
}

func (v view) handoff(to int, reason string) *Step {
	return &Step{
		Action: Handoff, Member: to, Via: v.leader, ID: v.Members[to].Report.GetId(), Reason: reason,
		Message: fmt.Sprintf("moving leadership from %s to %s", v.name(v.leader), v.name(to)),
	}
}

// placeLeader moves leadership to a member that is a better place for it.
func (v view) placeLeader() *Step {
	next := v.successor()
	if next == nobody || v.flaws(next)&flawSeat != 0 || v.Members[v.leader].Pod.Terminating {
		return nil
	}
	reason := v.advantage(next, v.leader)
	last := v.Object.Status.LastHandoff
	settling := last != nil && v.Now.Sub(last.Time.Time).Abs() < settleTime
	// An upgrade takes leadership away from an outdated member, so giving it to one undoes its work.
	undoes := !v.Members[next].Pod.Updated && v.outdated() == 1
	switch reason {
	case "":
		return nil
	case v1alpha1.HandoffPreferredZone:
		undoes = v.outdated() > 0
		fallthrough
	case v1alpha1.HandoffClock:
		undoes = undoes || settling
	}
	if undoes {
		return nil
	}
	return v.handoff(next, reason)
}

// answerHandoff carries out spec.leadership.handoff. The target is recorded first, so that
// an operator that dies after the handoff does not make another.
func (v view) answerHandoff() *Step {
	request, status := v.Object.Spec.Leadership.Handoff, v.Object.Status.HandoffRequest
	if request == nil {
		return nil
	}
	accepted := status != nil && status.ID == request.ID
	if accepted && status.Phase != v1alpha1.RequestAccepted {
		return nil
	}
	name := request.To
	if accepted {
		name = status.Member
	} else if next := v.successor(); name == "" && next != nobody {
		name = v.name(next)
	}
	record := func(phase v1alpha1.RequestPhase, message string) *Step {
		return &Step{
			Action: RecordHandoff, Reason: "Handoff" + string(phase), Message: message,
			Request: v1alpha1.RequestStatus{ID: request.ID, Phase: phase, Member: name, Message: message},
		}
	}
	if name == v.name(v.leader) {
		return record(v1alpha1.RequestCompleted, name+" leads")
	}
	target, objection := v.vet(name)
	switch {
	case objection != "":
		return record(v1alpha1.RequestRefused, objection)
	case !accepted:
		return record(v1alpha1.RequestAccepted, name+" is to lead")
	}
	return v.handoff(target, v1alpha1.HandoffRequested)
}

// vet finds the member that a handoff was asked to, or says why it should not lead.
func (v view) vet(name string) (target int, objection string) {
	if name == "" {
		return nobody, "there is no other healthy voter"
	}
	for _, s := range v.seats {
		if v.seatName(s) != name {
			continue
		}
		if !v.healthy(s) {
			return nobody, fmt.Sprintf("%s cannot lead: %s", name, v.problem(s.ordinal))
		}
		if reason := v.advantage(v.leader, s.ordinal); reason != "" {
			return nobody, fmt.Sprintf("leadership would move straight back from %s (%s)", name, reason)
		}
		return s.ordinal, ""
	}
	return nobody, fmt.Sprintf("%q is not a member", name)
}
