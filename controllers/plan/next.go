package plan

import (
	"fmt"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

// A rule proposes a step, or returns nil to leave the matter to the rules after it.
type rule func(view) *Step

// Next returns the one step to take now.
func Next(c Cluster) Step {
	v := newView(c)
	for _, propose := range v.rules() {
		if step := propose(v); step != nil {
			return *step
		}
	}
	return Step{Action: None, Reason: reasonSettled, Message: "every member is ready and up to date"}
}

// rules lists what may be done in the cluster's present state, the most urgent first.
func (v view) rules() []rule {
	switch {
	case v.Object.Spec.Paused:
		return []rule{view.pause}
	case v.id == 0:
		return []rule{view.adopt, view.sizeToForm, view.replaceBroken, view.form}
	case v.recovering():
		return []rule{view.continueRecovery}
	case v.leader == nobody:
		return []rule{view.answerRecovery, view.regrow, view.replaceBroken, view.awaitLeader}
	}
	return []rule{
		view.answerRecovery,
		view.placeLeader,
		view.answerHandoff,
		view.removeDead,
		view.discardVolumes,
		view.resize,
		view.replaceBroken,
		view.join,
		view.retireWorking,
		view.awaitMembers,
		view.awaitLocks,
		view.upgrade,
	}
}

func (v view) pause() *Step { return wait(reasonPaused, "spec.paused is set") }

func (v view) awaitLeader() *Step {
	available := v.available()
	return wait(available.Reason, "%s", available.Message)
}

// awaitMembers holds back what follows until every wanted member is a healthy voter.
func (v view) awaitMembers() *Step {
	reason := reasonWaiting
	if v.outdated() > 0 {
		reason = reasonUpgrade
	}
	for i := range v.span() {
		if problem := v.problem(i); problem != "" && (i < v.replicas || v.seated(i)) {
			return wait(reason, "waiting for %s: %s", v.name(i), problem)
		}
	}
	if s, found := v.unhealthySeat(); found {
		return wait(reason, "waiting for %s", v.seatName(s))
	}
	for i := v.replicas; i < len(v.Members); i++ {
		if m := v.Members[i]; m.Pod != nil || m.Volume != VolumeAbsent {
			return wait(reasonScaleIn, "waiting for %s and its volume to go", v.name(i))
		}
	}
	return nil
}

func wait(reason, format string, args ...any) *Step {
	return &Step{Action: Wait, Reason: reason, Message: fmt.Sprintf(format, args...)}
}

// about makes a step that concerns one member, whose name stands for the verb in format.
func (v view) about(i int, action Action, reason, format string) *Step {
	return &Step{Action: action, Member: i, Reason: reason, Message: fmt.Sprintf(format, v.name(i))}
}

// resizeTo returns nil if the StatefulSet has that range already.
func (v view) resizeTo(pods Range, reason string) *Step {
	if v.Pods == pods {
		return nil
	}
	message := fmt.Sprintf("running pods %s to %s", v.name(pods.First), v.name(pods.First+pods.Count-1))
	if pods.Count == 1 {
		message = "running only " + v.name(pods.First)
	}
	return &Step{Action: Resize, Pods: pods, Reason: reason, Message: message}
}

// deletePod deletes a pod that serves nobody, or returns nil if it is on its way out already.
func (v view) deletePod(i int, reason, format string) *Step {
	switch m := v.Members[i]; {
	case m.Pod == nil || m.stopping():
		return nil
	case m.Pod.Host.Down:
		return v.about(i, AbandonPod, reason, format)
	}
	return v.about(i, DeletePod, reason, format)
}

// Record takes a step that changes only the status, and reports whether it was such a step.
func Record(status *v1alpha1.ClusterStatus, step Step) bool {
	switch step.Action {
	case RecordID:
		status.ClusterID = v1alpha1.FormatID(step.ID)
	case RecordHandoff:
		status.HandoffRequest = &step.Request
	case RecordRecovery:
		status.Recovery = &step.Request
		if step.ID != 0 {
			status.ClusterID, status.LastHandoff = v1alpha1.FormatID(step.ID), nil
		}
	default:
		return false
	}
	return true
}
