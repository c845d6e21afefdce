package node

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/internal/wait"
	"github.com/leaseguard/leaseguard/node/datadir"
)

const (
	// logBytes is how much the log may grow between snapshots of a small store.
	logBytes      = 64 << 20
	snapshotRetry = 2 * time.Second
)

// snapshotDue lets the log grow as large as the store, so that snapshots cost a fixed share of the
// bytes written. It also says how many entries to keep for followers that are a little behind.
func snapshotDue(grown datadir.Growth, count, storeBytes, diskBytes int64) (keep int64, due bool) {
	budget := min(max(logBytes, storeBytes), diskBytes/8)
	return grown.Entries / 4, grown.Entries >= count || grown.Bytes >= budget
}

func (n *Node) takeSnapshots(ctx context.Context, g *guard) {
	var last datadir.Growth
	for wait.Sleep(ctx, 100*time.Millisecond) {
		now := n.dir.Log.Growth()
		grown := datadir.Growth{Entries: now.Entries - last.Entries, Bytes: now.Bytes - last.Bytes}
		keep, due := snapshotDue(grown, n.config.SnapshotCount, g.Visible().Size(), cmp.Or(n.diskBytes.Load(), math.MaxInt64))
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
