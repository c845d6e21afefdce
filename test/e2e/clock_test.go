//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"strconv"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
	"github.com/leaseguard/leaseguard/test/e2e/rig"
)

func TestBoundedClock(t *testing.T) {
	// A starved chronyd measures long delays, which widen its bound.
	s := newStore(t, "clock: {mode: Bounded, maxError: 1s}", "leaseDuration: 10s")
	load := s.startLoad()
	workers := kind.Workers()
	t.Cleanup(func() { chronyd(t, "stop", append(workers, kind.ControlPlane())) })
	follow := func() { chronyd(t, "follow", workers, kind.ControlPlane()) }
	s.awaitClocks(false, workers)

	t.Log("with chronyd on every host, reads use the lease")
	chronyd(t, "serve", []string{kind.ControlPlane()})
	follow()
	before := s.awaitClocks(true, workers)
	for _, m := range before.Members {
		if m.Clock.Source != "chrony" || m.Clock.Bound == nil {
			t.Errorf("%s has the clock %+v, want a bound from chrony", m.Name, m.Clock)
		}
	}
	s.awaitReadsBy(load, "lease", "quorum")

	t.Log("leadership leaves a host that loses its bound")
	host := []string{member(before, before.Leader).Host}
	chronyd(t, "stop", host)
	s.awaitClocks(false, host)
	after := s.readyWith("a handoff", func(now *status) bool { return now.Leader != before.Leader })
	wantHandoff(t, after, before.Leader, v1alpha1.HandoffClock)
	s.awaitReadsBy(load, "lease", "quorum")

	t.Log("with no bound anywhere, reads use a quorum")
	chronyd(t, "stop", workers)
	s.awaitClocks(false, workers)
	s.awaitReadsBy(load, "quorum", "lease")

	t.Log("lease reads come back with chronyd")
	follow()
	s.awaitClocks(true, workers)
	s.awaitReadsBy(load, "lease", "quorum")
	load.wantFlawless()
}

func chronyd(t *testing.T, verb string, hosts []string, args ...string) {
	t.Helper()
	for _, host := range hosts {
		_, err := rig.Run(context.Background(), "test/e2e/chronyd", append([]string{verb, host}, args...)...)
		must(t, err)
	}
}

// awaitClocks waits for the hosts' label and for the store's condition.
func (s store) awaitClocks(bounded bool, hosts []string) *status {
	s.t.Helper()
	for _, host := range hosts {
		eventually(s.t, func() error {
			var node corev1.Node
			must(s.t, kind.Client.Get(s.t.Context(), client.ObjectKey{Name: host}, &node))
			if got := node.Labels[v1alpha1.LabelClockBounded]; got != strconv.FormatBool(bounded) {
				return fmt.Errorf("%s has the label %s=%q, want %t", host, v1alpha1.LabelClockBounded, got, bounded)
			}
			return nil
		})
	}
	is := meta.IsStatusConditionFalse
	if bounded {
		is = meta.IsStatusConditionTrue
	}
	return s.readyWith(fmt.Sprintf("ClockBounded=%t", bounded), func(now *status) bool {
		return is(now.Conditions, v1alpha1.ConditionClockBounded)
	})
}

// awaitReadsBy waits for a stretch of the load in which reads took one path and never the other.
func (s store) awaitReadsBy(load load, path, other string) {
	s.t.Helper()
	eventually(s.t, func() error {
		wanted, unwanted := s.reads(path), s.reads(other)
		load.progress()
		// It may be that none of the load's connections leads to the leader.
		direct := s.client()
		direct.Host = s.podHost(s.ready().Leader)
		_, err := direct.Get(s.t.Context(), "any", 0)
		must(s.t, err)
		wanted, unwanted = s.reads(path)-wanted, s.reads(other)-unwanted
		if wanted == 0 || unwanted > 0 {
			return fmt.Errorf("%v %s reads and %v %s reads, want only the former", wanted, path, unwanted, other)
		}
		return nil
	})
}
