package plan

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

// patience is how long a pod may be unready, for no known cause, before the cluster counts as degraded.
const patience = 2 * time.Minute

// Health is what status says of a cluster.
type Health struct {
	// Leader is an ordinal, or negative if there is no leader with a quorum.
	Leader int
	// Problems says, by ordinal, why a member is not a healthy voter. It is empty for one that is.
	Problems [v1alpha1.MaxReplicas]string
	// Conditions are Ready, Available, Progressing, Degraded and FaultTolerant.
	Conditions []metav1.Condition
}

// Fault is something wrong that the planner cannot see, such as an object that the API server refused.
type Fault struct {
	Reason, Message string
	// Minor means that the cluster can be Ready in spite of it.
	Minor bool
}

// Assess describes a cluster for which step is the next.
func Assess(c Cluster, step Step, faults ...Fault) Health {
	v := newView(c)
	health := Health{Leader: v.leader}
	for i := range v.Members {
		health.Problems[i] = v.problem(i)
	}
	available := v.available()
	var major *Fault
	if at := slices.IndexFunc(faults, func(f Fault) bool { return !f.Minor }); at >= 0 {
		major = &faults[at]
	}
	degraded := v.degraded(available, step, major)
	ready := condition(v1alpha1.ConditionReady, step.Action == None, step.Reason, step.Message)
	switch {
	case major != nil:
		ready = condition(v1alpha1.ConditionReady, false, major.Reason, major.Message)
	case step.Action == None:
		ready.Reason = "Ready"
	case step.Reason == reasonPaused:
		settled := v.leader != nobody && v.awaitMembers() == nil && v.outdated() == 0
		ready = condition(v1alpha1.ConditionReady, settled, step.Reason, step.Message)
	case degraded.Status == metav1.ConditionTrue:
		ready.Reason, ready.Message = degraded.Reason, degraded.Message
	}
	if degraded.Status == metav1.ConditionFalse && len(faults) > 0 {
		degraded = condition(v1alpha1.ConditionDegraded, true, faults[0].Reason, faults[0].Message)
	}
	progressing := step.Action != None && step.Reason != reasonPaused
	health.Conditions = []metav1.Condition{
		ready,
		available,
		condition(v1alpha1.ConditionProgressing, progressing, step.Reason, step.Message),
		degraded,
		v.faultTolerant(),
	}
	return health
}

func condition(kind string, holds bool, reason, message string) metav1.Condition {
	status := metav1.ConditionFalse
	if holds {
		status = metav1.ConditionTrue
	}
	return metav1.Condition{Type: kind, Status: status, Reason: reason, Message: message}
}

// problem says why a member is not a healthy voter, or returns "".
func (v view) problem(i int) string {
	m := v.Members[i]
	at := slices.IndexFunc(v.seats, func(s seat) bool { return s.ordinal == i && v.answers(s) })
	switch {
	case at >= 0 && v.healthy(v.seats[at]):
		return ""
	case m.Pod == nil:
		return "the StatefulSet has not created its pod"
	case m.Pod.Host.Down:
		return fmt.Sprintf("its host %s is down", m.Pod.Host.Name)
	case m.Pod.Terminating:
		return "it is shutting down"
	case m.Report == nil && !m.Pod.Running:
		return cmp.Or(m.Pod.Failure, "it is starting")
	case m.Report == nil:
		return "it does not answer: " + m.Silence
	case v.foreign(i):
		return fmt.Sprintf("its volume belongs to another cluster, %s", v1alpha1.FormatID(m.Report.GetClusterId()))
	case at < 0:
		return "it has not joined"
	case v.leader == nobody:
		return "it has no leader"
	case m.Report.GetReady() && !m.Pod.Ready:
		return "its pod is not ready yet"
	}
	return "it is catching up"
}

const reasonQuorumLost = "QuorumLost"

func (v view) available() metav1.Condition {
	no := func(reason, message string) metav1.Condition {
		return condition(v1alpha1.ConditionAvailable, false, reason, message)
	}
	switch {
	case v.leader != nobody:
		return condition(v1alpha1.ConditionAvailable, true, "HasQuorum", v.name(v.leader)+" leads")
	case v.id == 0:
		return no(reasonForming, "the cluster has not been formed yet")
	case v.recovering():
		return no(reasonRecovering, v.Object.Status.Recovery.Message)
	case v.hidden():
		unknown := no("Unreachable", "members are ready, but the operator cannot reach a leader")
		unknown.Status = metav1.ConditionUnknown
		return unknown
	case len(v.seats) == 0:
		return no(reasonQuorumLost, "no running member has the cluster's data")
	case v.answeringVoters() >= majority(v.voters()):
		return no("NoLeader", "a majority of the voters is running, but has not elected a leader")
	}
	return no(reasonQuorumLost, fmt.Sprintf("%d of %d voters are running and %d are needed: bring the others back or, "+
		"if their data is gone for good, set spec.recovery", v.answeringVoters(), v.voters(), majority(v.voters())))
}

func (v view) degraded(available metav1.Condition, step Step, major *Fault) metav1.Condition {
	yes := func(reason, message string) metav1.Condition {
		return condition(v1alpha1.ConditionDegraded, true, reason, message)
	}
	switch {
	case available.Reason == reasonQuorumLost || available.Reason == reasonRecovering:
		return yes(available.Reason, available.Message)
	case major != nil:
		return yes(major.Reason, major.Message)
	case step.Reason == reasonBlocked:
		return yes(step.Reason, step.Message)
	}
	for i, m := range v.Members {
		if reason := v.ailment(i); reason != "" {
			return yes(reason, v.name(i)+": "+v.problem(i))
		}
		if alarms := m.Report.GetAlarms(); len(alarms) > 0 {
			return yes("Alarm", fmt.Sprintf("%s has raised %v", v.name(i), alarms))
		}
	}
	return condition(v1alpha1.ConditionDegraded, false, "AsExpected", "nothing is broken")
}

// ailment classifies a member's problem, unless it is a normal part of starting or stopping.
func (v view) ailment(i int) string {
	switch m := v.Members[i]; {
	case m.Pod == nil || m.stopping() || v.problem(i) == "":
		return ""
	case m.Pod.Host.Down:
		return "HostDown"
	case v.foreign(i):
		return "ForeignVolume"
	case m.Report == nil && m.Pod.Failure != "":
		return "MemberFailing"
	case m.Report == nil && m.Pod.Ready:
		return "MemberUnreachable"
	case !m.Pod.Ready && v.Now.Sub(m.Pod.Since) > patience && (v.id != 0 || m.Report == nil):
		return "MemberNotReady"
	}
	return ""
}

func (v view) faultTolerant() metav1.Condition {
	no := func(reason, message string) metav1.Condition {
		return condition(v1alpha1.ConditionFaultTolerant, false, reason, message)
	}
	if v.replicas < 3 {
		return no("TooFewReplicas", "with fewer than three members, upgrades and drains go ahead with downtime")
	}
	spare := v.count(v.healthy) - majority(v.voters())
	if v.leader == nobody || spare < 1 {
		return no("NoSpareMember", "the cluster has no healthy voter to spare")
	}
	onHost := map[string]int{}
	for _, s := range v.seats {
		if v.healthy(s) {
			host := v.Members[s.ordinal].Pod.Host.Name
			if onHost[host]++; onHost[host] > spare {
				return no("SharedHost", "the quorum would not survive the loss of host "+host)
			}
		}
	}
	return condition(v1alpha1.ConditionFaultTolerant, true, "SpareMember", "the quorum survives the loss of any one host")
}
