package node

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/internal/wait"
	"github.com/leaseguard/leaseguard/node/datadir"
)

const (
	// logBytes is how much the log may grow between snapshots of a small store.
	logBytes = 64 << 20
	// spareBytes is left for the log after the alarm is raised.
	spareBytes    = 64 << 20
	snapshotRetry = 2 * time.Second
)

// snapshotDue lets the log grow as large as the store, so that snapshots cost a fixed share of the
// bytes written. It also says how many entries to keep for followers that are a little behind.
func snapshotDue(grown datadir.Growth, count, storeBytes, diskBytes int64) (keep int64, due bool) {
	budget := min(max(logBytes, storeBytes), diskBytes/8)
	return grown.Entries / 4, grown.Entries >= count || grown.Bytes >= budget
}

// nearlyFull reports whether the disk lacks room for the next snapshot, and for the log meanwhile.
func nearlyFull(free, total, storeBytes int64) bool {
	return free < storeBytes+min(spareBytes, total/4)
}

func (n *Node) space() (free, total int64, err error) {
	if n.config.Host.Space != nil {
		return n.config.Host.Space()
	}
	return n.dir.Space()
}

func (n *Node) checkDisk() {
	free, total, err := n.space()
	if err != nil || total == 0 { // Some file systems do not say.
		return
	}
	size := n.guard().Visible().Size()
	// A snapshot that is being written uses the room that is kept for it.
	full := nearlyFull(free, total, size) && nearlyFull(free+n.dir.PartialBytes(), total, size)
	n.api.SetDiskFull(full)
	if n.diskFull.Swap(full) != full && full {
		n.logger.Error("the disk is nearly full: writes that add data are refused until there is room", "free", free)
	}
}

func (n *Node) takeSnapshots(ctx context.Context, g *guard) {
	var last datadir.Growth
	for wait.Sleep(ctx, 100*time.Millisecond) {
		_, total, err := n.space()
		if err != nil || total == 0 {
			total = 1 << 62
		}
		now := n.dir.Log.Growth()
		keep, due := snapshotDue(datadir.Growth{Entries: now.Entries - last.Entries, Bytes: now.Bytes - last.Bytes}, n.config.SnapshotCount, g.Visible().Size(), total)
		if !due || !g.Status().CaughtUp {
			continue
		}
		if err := snapshot(ctx, g.Raft(), uint64(keep)); err == nil {
			last = now
		} else if ctx.Err() == nil {
			n.logger.Warn("cannot take a snapshot", "error", err)
			wait.Sleep(ctx, snapshotRetry)
		}
	}
}

func snapshot(ctx context.Context, r *raft.Raft, keep uint64) error {
	config := r.ReloadableConfig()
	config.TrailingLogs = keep
	if err := r.ReloadConfig(config); err != nil {
		return err
	}
	if err := await(ctx, func() raft.Future { return r.Snapshot() }); !errors.Is(err, raft.ErrNothingNewToSnapshot) {
		return err
	}
	return nil
}

// await runs a call of Raft's, none of which takes a context.
func await(ctx context.Context, call func() raft.Future) error {
	answer := make(chan error, 1)
	go func() { answer <- call().Error() }()
	select {
	case err := <-answer:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
