package plan

import (
	"fmt"

	"github.com/leaseguard/leaseguard/node/admin"
)

// nobody stands for no ordinal.
const nobody = -1

// view is a cluster with its leader and membership worked out.
type view struct {
	Cluster
	id       uint64
	replicas int
	// leader is nobody unless a member leads with a live majority.
	leader int
	// seats is the leader's membership or, without a leader, that of the member furthest ahead.
	seats []seat
}

// seat is a place in the Raft configuration. Its ordinal is nobody if it is not one of our pods'.
type seat struct {
	*admin.Member
	ordinal int
}

func newView(c Cluster) view {
	v := view{Cluster: c, id: parseID(c.Object.Status.ClusterID), replicas: int(c.Object.Spec.Replicas)}
	for i, m := range v.Members {
		// The StatefulSet is about to delete this pod, so nothing may count on it.
		if i >= v.replicas && m.present() && !v.Pods.has(i) {
			doomed := *m.Pod
			doomed.Terminating = true
			v.Members[i].Pod = &doomed
		}
	}
	v.leader = v.findLeader()
	source := v.leader
	if source == nobody {
		source = v.furthestAhead()
	}
	if source != nobody {
		for _, member := range v.Members[source].Report.GetMembers() {
			v.seats = append(v.seats, seat{member, v.ordinalOf(member)})
		}
	}
	return v
}

// ours reports whether the member answered, and belongs to the recorded cluster.
func (v view) ours(i int) bool { return v.id != 0 && v.Members[i].Report.GetClusterId() == v.id }

func (v view) foreign(i int) bool {
	return v.id != 0 && v.Members[i].Report.GetClusterId() != 0 && !v.ours(i)
}

func (v view) findLeader() int {
	leader := nobody
	for i, m := range v.Members {
		if v.ours(i) && m.Report.GetRole() == admin.Role_ROLE_LEADER &&
			(leader == nobody || m.Report.GetTerm() > v.Members[leader].Report.GetTerm()) {
			leader = i
		}
	}
	if leader == nobody {
		return nobody
	}
	report := v.Members[leader].Report
	for i, m := range v.Members {
		if v.ours(i) && m.Report.GetTerm() > report.GetTerm() && m.Report.GetLeaderId() != 0 {
			return nobody
		}
	}
	var voters, live int
	for _, member := range report.GetMembers() {
		if member.GetVoter() {
			voters++
			if member.GetLive() || member.GetId() == report.GetId() {
				live++
			}
		}
	}
	if live < majority(voters) {
		return nobody
	}
	return leader
}

// furthestAhead is the member whose log Raft would prefer.
func (v view) furthestAhead() int {
	best := nobody
	for i, m := range v.Members {
		if !v.ours(i) || !m.present() || m.Report.GetRole() == admin.Role_ROLE_UNLISTED {
			continue
		}
		if best == nobody || ahead(m.Report, v.Members[best].Report) {
			best = i
		}
	}
	return best
}

func ahead(a, b *admin.StatusResponse) bool {
	if a.GetLastLogTerm() != b.GetLastLogTerm() {
		return a.GetLastLogTerm() > b.GetLastLogTerm()
	}
	return a.GetLastLogIndex() > b.GetLastLogIndex()
}

func (v view) ordinalOf(member *admin.Member) int {
	for i := range v.Members {
		if member.GetPeerAddress() == v.Object.PeerAddress(i) {
			return i
		}
	}
	for i, m := range v.Members {
		if m.Report != nil && m.Report.GetId() == member.GetId() {
			return i
		}
	}
	return nobody
}

func (v view) seated(i int) bool {
	for _, s := range v.seats {
		if s.ordinal == i {
			return true
		}
	}
	return false
}

// answers reports whether the very member that holds the seat answered.
func (v view) answers(s seat) bool {
	return s.ordinal != nobody && v.ours(s.ordinal) && v.Members[s.ordinal].Report.GetId() == s.GetId()
}

// healthy means a voter that the leader, the kubelet and the member itself all hold to be working.
func (v view) healthy(s seat) bool {
	if !s.GetVoter() || !v.answers(s) {
		return false
	}
	m := v.Members[s.ordinal]
	return m.present() && m.Pod.Ready && m.Report.GetReady() && (s.GetCaughtUp() || s.ordinal == v.leader)
}

func (v view) count(test func(seat) bool) int {
	n := 0
	for _, s := range v.seats {
		if test(s) {
			n++
		}
	}
	return n
}

func (v view) voters() int { return v.count(seat.GetVoter) }

func (v view) answeringVoters() int {
	return v.count(func(s seat) bool { return s.GetVoter() && v.answers(s) })
}

func (v view) healthyQuorum() bool { return v.count(v.healthy) >= majority(v.voters()) }

// hidden reports whether some member serves clients although the operator cannot reach it.
func (v view) hidden() bool {
	for _, m := range v.Members {
		if m.present() && m.Pod.Ready && !m.Pod.Host.Down && m.Report == nil {
			return true
		}
	}
	return false
}

// unhealthySeat finds a seat that stands in the way of a planned disruption.
func (v view) unhealthySeat() (seat, bool) {
	for _, s := range v.seats {
		if !v.healthy(s) {
			return s, true
		}
	}
	return seat{}, false
}

// span is the number of pods that covers every seat and every wanted member.
func (v view) span() int {
	n := v.replicas
	for _, s := range v.seats {
		n = max(n, s.ordinal+1)
	}
	return n
}

func (v view) name(i int) string { return v.Object.PodName(i) }

func (v view) seatName(s seat) string {
	if s.ordinal == nobody {
		return fmt.Sprintf("the member at %q", s.GetPeerAddress())
	}
	return v.name(s.ordinal)
}

func majority(voters int) int { return voters/2 + 1 }

// Leader is the ordinal of the member that leads with a live majority, or negative if none does.
func Leader(c Cluster) int { return newView(c).leader }

// MinAvailable is how many pods the disruption budget must keep ready: all but one. A retired member
// counts until it has been removed, although it has no pod, since until then it counts towards the quorum.
func MinAvailable(c Cluster) int { return max(newView(c).span(), c.Pods.Count) - 1 }
