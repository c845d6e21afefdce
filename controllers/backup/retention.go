package backup

import (
	"time"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

// failedKept is how many failed backups stay, for their messages and logs.
const failedKept = 3

// expired picks, from a schedule's backups in order from the newest, those that are to go.
// Only completed backups count towards the limit, and the newest of them never goes.
func expired(retention v1alpha1.BackupRetention, backups []v1alpha1.LeaseGuardBackup, now time.Time) []*v1alpha1.LeaseGuardBackup {
	var picked []*v1alpha1.LeaseGuardBackup
	var completed, failed int32
	for i := range backups {
		backup := &backups[i]
		switch {
		case !settled(backup):
		case backup.Status.Phase == v1alpha1.BackupFailed:
			if failed++; failed > failedKept {
				picked = append(picked, backup)
			}
		default:
			old := retention.MaxAge != nil && now.Sub(scheduledAt(backup)) > retention.MaxAge.Duration
			if completed++; completed > 1 && (old || completed > retention.Count) {
				picked = append(picked, backup)
			}
		}
	}
	return picked
}
