package plan

import (
	"fmt"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

func (v view) recovering() bool {
	status := v.Object.Status.Recovery
	return status != nil && v.survivor() != nobody &&
		(status.Phase == v1alpha1.RequestAccepted || status.Phase == v1alpha1.RequestRebuilding)
}

// survivor is the member that status.recovery names.
func (v view) survivor() int {
	for i := range v.Members {
		if v.name(i) == v.Object.Status.Recovery.Member {
			return i
		}
	}
	return nobody
}

func recordRecovery(id string, phase v1alpha1.RequestPhase, member, message string) *Step {
	return &Step{
		Action: RecordRecovery, Reason: "Recovery" + string(phase), Message: message,
		Request: v1alpha1.RequestStatus{ID: id, Phase: phase, Member: member, Message: message},
	}
}

// answerRecovery accepts or refuses a new request at once, so that none lies in wait for a later outage.
func (v view) answerRecovery() *Step {
	request, status := v.Object.Spec.Recovery, v.Object.Status.Recovery
	if request == nil || status != nil && status.ID == request.ID {
		return nil
	}
	refuse := func(message string) *Step { return recordRecovery(request.ID, v1alpha1.RequestRefused, "", message) }
	best := v.furthestAhead()
	switch {
	case parseID(request.ClusterID) != v.id || !request.AcceptDataLoss:
		return refuse("the request must accept data loss for this cluster, " + v1alpha1.FormatID(v.id))
	case v.leader != nobody:
		return refuse("the cluster has a quorum, led by " + v.name(v.leader))
	case v.hidden():
		return refuse("a member is ready but does not answer the operator, so the cluster may have a quorum")
	case best == nobody:
		return refuse("no running member has the cluster's data")
	case v.answeringVoters() >= majority(v.voters()):
		return refuse("a majority of the voters is running, and should elect a leader")
	}
	return recordRecovery(request.ID, v1alpha1.RequestAccepted, v.name(best), fmt.Sprintf(
		"recovering from %s at revision %d: writes that it had not received will be lost",
		v.name(best), v.Members[best].Report.GetRevision()))
}

func (v view) continueRecovery() *Step {
	if v.Object.Status.Recovery.Phase == v1alpha1.RequestAccepted {
		return v.recoverSurvivor()
	}
	return v.rebuild()
}

// recoverSurvivor stops the other members and makes the survivor a cluster of one. No volume is touched.
func (v view) recoverSurvivor() *Step {
	status, request, i := v.Object.Status.Recovery, v.Object.Spec.Recovery, v.survivor()
	m := v.Members[i]
	refuse := func(message string) *Step {
		return recordRecovery(status.ID, v1alpha1.RequestRefused, status.Member, message)
	}
	switch {
	case v.foreign(i):
		step := recordRecovery(status.ID, v1alpha1.RequestRebuilding, status.Member,
			status.Member+" has recovered; the other members' volumes are being deleted")
		step.ID = m.Report.GetClusterId()
		return step
	case v.leader != nobody:
		return refuse("the quorum came back, led by " + v.name(v.leader))
	case m.empty() || m.damaged():
		return refuse(status.Member + " lost its data before it could recover")
	case request == nil || request.ID != status.ID:
		return refuse("the request was withdrawn")
	}
	if step := v.isolate(i); step != nil {
		return step
	}
	step := v.about(i, Recover, reasonRecovering, "making %s the only voter of a new cluster")
	step.Via, step.ID = i, v.id
	return step
}

// rebuild empties the other members, once the survivor leads the new cluster.
func (v view) rebuild() *Step {
	status, survivor := v.Object.Status.Recovery, v.survivor()
	if m := v.Members[survivor]; m.empty() || m.damaged() {
		return recordRecovery(status.ID, v1alpha1.RequestRefused, status.Member,
			status.Member+" lost its data after it had recovered")
	}
	if step := v.isolate(survivor); step != nil {
		return step
	}
	if v.leader != survivor || !v.Members[survivor].Report.GetReady() {
		return wait(reasonRecovering, "waiting for %s to lead", status.Member)
	}
	var waiting *Step
	for i, m := range v.Members {
		switch {
		case i == survivor || m.Volume == VolumeAbsent:
		case m.Volume == VolumeDeleting:
			waiting = v.about(i, Wait, reasonRecovering, "waiting for the volume of %s to go")
		default:
			return v.about(i, DeleteVolume, reasonRecovering, "deleting the volume of %s, which belongs to the old cluster")
		}
	}
	if waiting != nil {
		return waiting
	}
	return recordRecovery(status.ID, v1alpha1.RequestCompleted, status.Member,
		status.Member+" serves the recovered data; the other members join afresh")
}

// isolate returns nil once the survivor answers and no other pod exists.
func (v view) isolate(survivor int) *Step {
	if step := v.resizeTo(Range{First: survivor, Count: 1}, reasonRecovering); step != nil {
		return step
	}
	var waiting *Step
	for i, m := range v.Members {
		switch {
		case i == survivor || m.Pod == nil:
		case m.Pod.Host.Down:
			return v.about(i, AbandonPod, reasonRecovering, "abandoning %s, whose host is down")
		default:
			waiting = v.about(i, Wait, reasonRecovering, "waiting for %s to stop")
		}
	}
	if waiting != nil || v.Members[survivor].Report != nil {
		return waiting
	}
	if step := v.replaceBroken(); step != nil {
		return step
	}
	return wait(reasonRecovering, "waiting for %s: %s", v.name(survivor), v.problem(survivor))
}
