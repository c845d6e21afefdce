//go:build e2e

package e2e

import (
	"strconv"
	"testing"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

func TestScaleOutInAndOut(t *testing.T) {
	t.Parallel()
	s := newStore(t, longLease)
	load := s.startLoad()
	scale := func(replicas int) *status {
		s.kubectl("scale", "lgc/demo", "--replicas", strconv.Itoa(replicas))
		return s.readyWith(strconv.Itoa(replicas)+" members", func(now *status) bool {
			return len(now.Members) == replicas && int(now.ReadyReplicas) == replicas
		})
	}
	volume := func() string { return s.kubectl("get", "pvc/data-demo-4", "--output=jsonpath={.spec.volumeName}") }

	five, firstVolume := scale(5), volume()
	s.plugin("handoff", "--to", "demo-4")
	three := scale(3)
	wantHandoff(t, three, "demo-4", v1alpha1.HandoffScaleIn)
	again := scale(5)

	wantSameMembers(t, five, again, "demo-3", "demo-4")
	if volume() == firstVolume {
		t.Errorf("demo-4 uses its old volume %s again", firstVolume)
	}
	load.wantFlawless()
}
