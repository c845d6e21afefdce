package plan

import (
	"fmt"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
	"github.com/leaseguard/leaseguard/node/admin"
)

// InitialPods is the range for a StatefulSet that has to be created. It covers every volume
// that may hold data, so that no member is left out and no cluster is formed beside an old one.
func InitialPods(c Cluster) Range {
	v := newView(c)
	if v.recovering() {
		return Range{First: v.survivor(), Count: 1}
	}
	count := v.replicas
	for i, m := range v.Members {
		if m.Volume == VolumeBound || m.Report.GetClusterId() != 0 {
			count = max(count, i+1)
		}
	}
	return Range{Count: count}
}

// adopt records the cluster that the members belong to, whether just formed or found on kept volumes.
func (v view) adopt() *Step {
	found := nobody
	for i, m := range v.Members {
		if m.Report.GetClusterId() == 0 || m.Inherited && m.Volume == VolumeDeleting {
			continue
		}
		if v.Object.Spec.Restore != nil && m.Inherited {
			return wait(reasonBlocked, "%s holds an earlier cluster's data: delete the volume claims to restore, "+
				"or remove spec.restore to keep that data", v.Object.ClaimName(i))
		}
		if found == nobody || m.Report.GetRole() == admin.Role_ROLE_LEADER {
			found = i
		}
	}
	if found == nobody {
		return nil
	}
	id := v.Members[found].Report.GetClusterId()
	message := "formed cluster " + v1alpha1.FormatID(id)
	if v.Members[found].Inherited {
		message = fmt.Sprintf("found cluster %s on the existing volumes", v1alpha1.FormatID(id))
	}
	return &Step{Action: RecordID, ID: id, Reason: "Formed", Message: message}
}

func (v view) sizeToForm() *Step { return v.resizeTo(InitialPods(v.Cluster), reasonForming) }

// form founds the cluster once every pod has answered that it is empty.
func (v view) form() *Step {
	for i, m := range v.Members[:v.Pods.Count] {
		if m.Volume == VolumeDeleting && m.present() && m.Pod.Host.Name != "" {
			return v.deletePod(i, reasonForming, "deleting %s to release its old volume")
		}
		if !m.present() || !m.empty() {
			return wait(reasonForming, "waiting for %s: %s", v.name(i), v.problem(i))
		}
	}
	if v.Object.Spec.Restore != nil && !v.Members[0].Report.GetSeeded() {
		return v.about(0, Seed, reasonRestoring, "sending the backup to %s")
	}
	step := v.about(0, Form, reasonForming, "asking %s to form the cluster")
	step.Pods = Range{Count: v.replicas}
	return step
}

// regrow brings back pods that a leaderless cluster may need. It never takes one away.
func (v view) regrow() *Step {
	return v.resizeTo(Range{Count: max(v.span(), v.Pods.First+v.Pods.Count)}, reasonRepair)
}
