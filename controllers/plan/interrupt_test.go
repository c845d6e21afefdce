package plan_test

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
	"github.com/leaseguard/leaseguard/controllers/internal/model"
	"github.com/leaseguard/leaseguard/controllers/plan"
	"github.com/leaseguard/leaseguard/node/admin"
)

// trial runs an operator that may die around any step, and checks each step against the truth
// of the model, not against what the planner believes.
type trial struct {
	*world
	t *rapid.T
}

// newest is the disk with the longest log in the recorded cluster, whose membership is the one in force.
func (r trial) newest() *model.Disk {
	newest := &model.Disk{}
	for _, s := range r.slots {
		if s.claim != nil && v1alpha1.FormatID(s.claim.disk.Cluster) == r.object.Status.ClusterID && s.claim.disk.Index > newest.Index {
			newest = s.claim.disk
		}
	}
	return newest
}

// census counts the voters, and those of them that run and are not about to stop.
func (r trial) census() (voters, working int) {
	newest := r.newest()
	for _, seat := range newest.Seats {
		if !seat.Voter {
			continue
		}
		voters++
		for i, s := range r.slots {
			if p := r.process(i); p != nil && p == r.network.Holder(newest.Cluster, seat) &&
				!s.pod.terminating && i >= r.pods.First && i < r.pods.First+r.pods.Count {
				working++
			}
		}
	}
	return voters, working
}

func (r trial) checked(o order) {
	voters, working := r.census()
	before := r.newest()
	seated := o.claim != nil && o.claim.disk.Cluster == before.Cluster &&
		slices.ContainsFunc(before.Seats, func(s model.Seat) bool { return s.ID == o.claim.disk.ID })
	err := r.apply(o)
	r.t.Logf("%s: %s: %v", o.Action, o.Message, err)
	if err != nil {
		return
	}
	votersNow, workingNow := r.census()
	plannedDowntime := voters < 3 && o.Action == plan.Evict && o.Reason == v1alpha1.HandoffUpgrade
	if 2*working > voters && 2*workingNow <= votersNow && !plannedDowntime {
		r.t.Fatalf("%s cost the quorum: %d of %d voters worked, and now %d of %d", o.Action, working, voters, workingNow, votersNow)
	}
	byChoice := o.Action == plan.Evict || o.Action == plan.Retire || o.Action == plan.Resize && o.Reason == v1alpha1.HandoffScaleIn
	if byChoice && workingNow < working && working < voters {
		r.t.Fatalf("stopped a member while only %d of %d voters worked", working, voters)
	}
	if o.Action == plan.DeleteVolume && seated {
		r.t.Fatalf("deleted the volume of a member that has a seat")
	}
	if r.network.Formed > 1 {
		r.t.Fatalf("formed a second cluster")
	}
}

// operate plans one step, which is then lost, cut short, taken, or taken again by an operator that did not see it done.
func (r trial) operate() {
	o := r.next()
	switch rapid.SampledFrom([]string{"taken", "taken", "taken", "lost", "cut", "repeated"}).Draw(r.t, "fate") {
	case "taken":
		r.checked(o)
	case "cut":
		r.checked(o.firstHalf())
	case "repeated":
		r.checked(o)
		r.checked(o)
	}
}

// drift lets some parts of the world move on, and not others.
func (r trial) drift() {
	moves := rapid.Uint16().Draw(r.t, "moves")
	if moves&(1<<len(r.slots)) == 0 {
		r.network.Tick()
	}
	for i := range r.slots {
		if moves&(1<<i) == 0 {
			r.tickSlot(i)
		}
	}
}

// intact reports whether one disk can be lost: every voter has its own, and there are three or more.
func (r trial) intact() bool {
	voters, working := r.census()
	doomed := slices.ContainsFunc(r.slots[:], func(s slot) bool { return s.claim != nil && s.claim.deleting })
	leader := r.network.Leader(r.newest().Cluster)
	return voters >= 3 && working == voters && !doomed && leader != nil &&
		!slices.ContainsFunc(r.network.Status(leader).GetMembers(), func(m *admin.Member) bool { return !m.GetCaughtUp() })
}

func (r trial) disturb(n int) {
	i := rapid.IntRange(0, 5).Draw(r.t, "ordinal")
	event := rapid.SampledFrom([]string{
		"replicas", "image", "zone", "handoff", "drain", "crash", "delete-pod", "kill-host", "revive-host",
		"cordon", "uncordon", "lose-clock", "regain-clock", "wipe", "damage", "lose-volume", "delete-claim",
	}).Draw(r.t, "event")
	switch event {
	case "replicas":
		r.set(event, fmt.Sprint(i+1))
	case "image":
		r.set(event, []string{"one", "two", badImage}[i%3])
	case "zone":
		r.set(event, r.slots[i].host.Zone)
	case "handoff":
		r.set(event, fmt.Sprint(n, " ", r.object.PodName(i)))
	case "wipe", "damage", "lose-volume", "delete-claim":
		if r.slots[i].claim != nil && r.intact() {
			r.befall(event, i)
		}
	case "drain":
		if r.befall("cordon", i); r.slots[i].pod != nil {
			r.t.Logf("drain: %v", r.evict(i))
		}
	default:
		if r.slots[i].pod != nil {
			r.befall(event, i)
		}
	}
}

// finish repairs what the operator cannot, and expects it to do the rest.
func (r trial) finish() {
	for i := range r.slots {
		r.befall("revive-host", i)
	}
	if r.object.Spec.Image == badImage {
		r.set("image", "one")
	}
	ticks := rapid.SampledFrom([]int{1, 1, 8}).Draw(r.t, "ticks between passes")
	for range 400 {
		r.checked(r.next())
		for range ticks {
			r.tick()
		}
		if r.next().Action == plan.None {
			break
		}
	}
	voters, working := r.census()
	if last := r.next(); last.Action != plan.None || voters != int(r.object.Spec.Replicas) || working != voters {
		r.t.Fatalf("%d of %d voters work, %d are wanted, and the next step is %+v", working, voters, r.object.Spec.Replicas, last.Step)
	}
	for i, s := range r.slots {
		if (s.claim != nil) != (i < voters) || s.pod != nil && s.pod.image != r.object.Spec.Image {
			r.t.Fatalf("ordinal %d has the claim %+v and the pod %+v", i, s.claim, s.pod)
		}
	}
}

func TestInterruptedAtEveryStepNeverRisksQuorum(t *testing.T) {
	// Each check tries 100 histories.
	for range 10 {
		rapid.Check(t, interruptedHistory)
	}
}

func interruptedHistory(t *rapid.T) {
	r := trial{newWorld(rapid.IntRange(1, 5).Draw(t, "replicas")), t}
	if rapid.IntRange(0, 4).Draw(t, "formed") > 0 {
		r.settle()
	}
	for n := range rapid.IntRange(1, 8).Draw(t, "disturbances") {
		r.disturb(n)
		for range rapid.IntRange(0, 12).Draw(t, "passes") {
			r.operate()
			r.drift()
		}
	}
	r.finish()
	if newest := r.newest(); newest.Index < r.network.Committed[newest.Cluster] {
		t.Fatalf("writes up to %d were acknowledged, and the log ends at %d", r.network.Committed[newest.Cluster], newest.Index)
	}
}

func TestInterruptedRecoveryKeepsTheBestCopy(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		replicas := rapid.IntRange(2, 7).Draw(t, "replicas")
		r := trial{newWorld(replicas), t}
		r.settle()
		order := rapid.Permutation([]int{0, 1, 2, 3, 4, 5, 6}[:replicas]).Draw(t, "order")
		victims, survivors := order[:(replicas+1)/2], order[(replicas+1)/2:]
		for _, i := range victims {
			r.befall(rapid.SampledFrom([]string{"kill-host", "wipe", "damage", "lose-volume"}).Draw(t, "loss"), i)
		}
		best := r.slots[survivors[0]].claim
		best.disk.Index++
		old := best.disk.Cluster
		r.settle()
		r.set("recovery", "now")
		for passes := 0; r.object.Status.Recovery == nil || r.object.Status.Recovery.Phase != v1alpha1.RequestCompleted; passes++ {
			if passes < 60 {
				r.operate()
				r.drift()
			} else if r.checked(r.next()); passes < 200 {
				r.tick()
			} else {
				t.Fatalf("the recovery is stuck at %+v", r.next().Step)
			}
			for i, s := range r.slots[:replicas] {
				if best.disk.Cluster == old && (s.claim == nil || s.claim.deleting) {
					t.Fatalf("the volume of ordinal %d went before the survivor had recovered", i)
				}
			}
		}
		r.finish()
		if best.deleting || r.object.Status.ClusterID != v1alpha1.FormatID(best.disk.Cluster) || best.disk.Cluster == old {
			t.Fatalf("the cluster is %s, and the best survivor's volume is %+v", r.object.Status.ClusterID, best)
		}
	})
}
