package etcdapi

import (
	"go.etcd.io/etcd/api/v3/mvccpb"

	"github.com/leaseguard/leaseguard/node/mvcc"
)

// maxScan bounds the changes that one watcher looks at before the stream's others get a turn.
const maxScan = 16 << 10

// watcher is one watch of a stream.
type watcher struct {
	stream *watchStream
	id     int64
	span   mvcc.Span

	noPut, noDelete, previous, fragment, progress bool
	// floor is the revision that was compacted when the watcher was created.
	floor int64

	// wokenAt is the revision of the first change to its keys since its stream last collected, or zero.
	// The hub's lock guards it. The fields below belong to the stream.
	wokenAt int64

	// next is the first revision that it may still send. It is left to lag while the watcher is not behind.
	next int64
	// behind is set while the history from next on has to be read.
	behind bool
	// ended is set once it has been cancelled, by the client or by a compaction.
	ended bool
	// active is set if it has sent events in this period of progress notifications.
	active bool
}

// size is about the memory that the watcher and its place in the index take.
func (w *watcher) size() int64 { return 512 + 2*int64(len(w.span.Key)+len(w.span.End)) }

// source returns a state whose history has the watcher's next revision, or nil if that is compacted.
// It prefers one that still has the versions which that revision replaced.
func (v view) source(w *watcher) *mvcc.State {
	if w.next < w.floor {
		return nil
	}
	if w.next > v.state.Compacted() {
		return v.state
	}
	for _, state := range v.retired {
		if state.Compacted() <= w.next && w.next <= state.Revision() {
			return state
		}
	}
	if w.next == v.state.Compacted() {
		return v.state
	}
	return nil
}

// advance returns the watcher's next events, of whole revisions and about chunkBytes, and moves it past them.
func (w *watcher) advance(state *mvcc.State) (events []*mvccpb.Event) {
	var size, scanned, revision int64
	for change := range state.Changes(w.next) {
		if change.Revision() != revision && (size >= chunkBytes || scanned >= maxScan) {
			w.next = change.Revision()
			return events
		}
		revision = change.Revision()
		scanned++
		if w.wants(change) {
			event := change.Event(w.previous && revision > w.floor)
			events = append(events, event)
			size += keyValueBytes(event.Kv, event.PrevKv)
		}
	}
	w.next = max(w.next, state.Revision()+1)
	return events
}

func (w *watcher) wants(change mvcc.Change) bool {
	if change.Deleted() && w.noDelete || !change.Deleted() && w.noPut {
		return false
	}
	return w.span.Contains(change.Key())
}

// firstFragment returns how many of the events fit one fragment, which is at least one.
func firstFragment(events []*mvccpb.Event) int {
	var size int64
	for i, event := range events {
		if size += keyValueBytes(event.Kv, event.PrevKv); size > maxRequestBytes && i > 0 {
			return i
		}
	}
	return len(events)
}
