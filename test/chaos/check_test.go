//go:build linux

package chaos

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/leaseguard/leaseguard/test/history"
)

// check ends the round. A history that a failure cut short is checked too, since it may tell why.
func (r *round) check() error {
	r.mend()
	r.revive()
	r.awaitWhole()
	r.clients.stopRequests()
	r.clients.requesting.Wait()
	r.notePaths()

	r.log.Info("cutting the power for the last check")
	r.cutPower(r.members)
	r.revive()
	revision := r.sweep()
	r.compareHashes(revision)
	for i, w := range r.clients.watches {
		if r.members[i].wanted {
			r.await("the watch on "+w.member+" to catch up", func() bool { return w.reached(revision) })
		}
	}
	r.tally.terms = r.awaitLeader().status(r.ctx).GetTerm()
	failure := context.Cause(r.ctx)
	r.clients.stop()
	if errors.Is(failure, errStalled) {
		time.Sleep(time.Second) // The members are printing their goroutines.
	}
	for _, m := range r.members {
		m.kill()
	}

	ops := r.clients.recorder.Ops()
	summary := history.Summarize(ops)
	r.tally.reads, r.tally.writes, r.tally.failed = summary.Reads, summary.Writes, len(summary.Failed)
	for _, w := range r.clients.watches {
		r.tally.events += len(w.seen)
	}
	if failure == nil { // Otherwise the watches are incomplete.
		failure = checkWatches(r.clients.watches, ops)
	}
	return errors.Join(failure, history.Check(ops, r.dir))
}

// sweep reads every key into the history, which thus shows any acknowledged write that was lost.
// It returns the store's last revision.
func (r *round) sweep() (revision int64) {
	leader := r.awaitLeader()
	reader := r.clients.recorder.Client(leader.client)
	read := func(request history.Request) {
		r.await("the last reads", func() bool {
			ctx, cancel := context.WithTimeout(r.ctx, patience/10)
			defer cancel()
			op := reader.Do(ctx, request)
			revision = max(revision, op.Revision)
			return op.Error == ""
		})
	}
	for group := range r.clients.oldestGroup() + liveGroups {
		read(history.Request{Kind: history.Range, Group: group})
	}
	return revision
}

func (r *round) compareHashes(revision int64) {
	hashes := map[uint32][]string{}
	for _, m := range r.others(nil) {
		r.await("the hash of "+m.Name, func() bool {
			ctx, cancel := context.WithTimeout(r.ctx, patience/10)
			defer cancel()
			response, err := m.client.HashKV(ctx, m.Client, revision)
			if err == nil {
				hashes[response.Hash] = append(hashes[response.Hash], m.Name)
			}
			return err == nil
		})
	}
	if len(hashes) > 1 {
		r.fail(fmt.Errorf("%w at revision %d: %v", errDiverged, revision, hashes))
	}
}
