package etcdapi

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/leaseguard/leaseguard/node/mvcc"
)

// A watcher that is a moment behind must not be cancelled by a compaction to the newest revision.
// So the last states before the latest compactions stay around for a while.
const (
	maxRetired   = 2
	retiredGrace = 2 * time.Second
)

// hub tells watch streams which of their watchers have something to send. It queues no events: a watcher is
// a revision, and its stream reads the history from there at the client's pace.
type hub struct {
	// inbox has the states that await dispatch: the newest, and the last before each compaction.
	inboxMu sync.Mutex
	inbox   []*mvcc.State
	arrived chan struct{}

	mu sync.Mutex
	// view.state is the newest state whose changes have been dispatched.
	view      view
	retiredAt time.Time
	index     watchIndex
	// room is the memory that more watchers may take.
	room int64
	// waiting has the streams to wake at the next state, whatever it changes.
	waiting map[*watchStream]struct{}
}

// view is the history that watchers can read.
type view struct {
	state *mvcc.State
	// retired is oldest first. Its elements never change.
	retired []*mvcc.State
}

func newHub(room int64) *hub {
	return &hub{arrived: make(chan struct{}, 1), index: newWatchIndex(), room: room, waiting: map[*watchStream]struct{}{}}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// newer reports whether a state has a change or a compaction that an earlier one, which may be nil, lacks.
func newer(state, than *mvcc.State) bool {
	return than == nil || state.Revision() > than.Revision() || state.Compacted() > than.Compacted()
}

func (h *hub) publish(state *mvcc.State) {
	h.inboxMu.Lock()
	defer h.inboxMu.Unlock()
	switch last := len(h.inbox) - 1; {
	case last >= 0 && !newer(state, h.inbox[last]):
	case last >= 0 && state.Compacted() == h.inbox[last].Compacted():
		h.inbox[last] = state
	case last >= maxRetired:
		h.inbox = append(slices.Delete(h.inbox, 0, 1), state)
	default:
		h.inbox = append(h.inbox, state)
		signal(h.arrived)
	}
}

func (h *hub) run(ctx context.Context) {
	ticker := time.NewTicker(retiredGrace / 4)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-h.arrived:
			h.dispatch()
		case <-ticker.C:
			h.mu.Lock()
			if time.Since(h.retiredAt) > retiredGrace {
				h.view.retired = nil
			}
			h.mu.Unlock()
		}
	}
}

func (h *hub) dispatch() {
	h.inboxMu.Lock()
	states := h.inbox
	h.inbox = nil
	h.inboxMu.Unlock()

	h.mu.Lock()
	defer h.mu.Unlock()
	for _, state := range states {
		if !newer(state, h.view.state) {
			continue
		}
		if !h.index.empty() {
			h.wakeWatchers(h.view.state, state)
		}
		h.view.state = state
	}
	for stream := range h.waiting {
		signal(stream.wake)
	}
	clear(h.waiting)
}

// wakeWatchers queues the watchers of the keys that changed between two states.
func (h *hub) wakeWatchers(previous, state *mvcc.State) {
	if state.Compacted() != previous.Compacted() {
		kept := h.view.retired[max(len(h.view.retired)-maxRetired+1, 0):]
		h.view.retired, h.retiredAt = append(slices.Clone(kept), previous), time.Now()
	}
	revision := previous.Revision() + 1
	wake := func(g *group) {
		if g.woken == state.Revision() {
			return
		}
		g.woken = state.Revision()
		for w := range g.watchers {
			if w.wokenAt == 0 {
				w.wokenAt = revision
				w.stream.woken = append(w.stream.woken, w)
				signal(w.stream.wake)
			}
		}
	}
	if state.Compacted() > revision {
		h.index.all(wake) // Changes are missing from the history, so any watcher may have missed one.
		return
	}
	for change := range state.Changes(revision) {
		revision = change.Revision()
		h.index.match(change.Key(), wake)
	}
}

// add registers a watcher, and reports false if there is no room for it.
func (h *hub) add(w *watcher) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if w.size() > h.room {
		return false
	}
	h.room -= w.size()
	h.index.add(w)
	return true
}

func (h *hub) remove(w *watcher) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.room += w.size()
	h.index.remove(w)
}

// collect moves a stream's woken watchers to those that are behind, and returns the newest view.
// Every other watcher of the stream has nothing to send up to that view's revision.
// If always is set, the next state wakes the stream even if it changes none of its keys.
func (h *hub) collect(stream *watchStream, always bool) view {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, w := range stream.woken {
		if !w.behind {
			w.behind, w.next = true, max(w.next, w.wokenAt)
			stream.behind = append(stream.behind, w)
		}
		w.wokenAt = 0
	}
	stream.woken = nil
	if always {
		h.waiting[stream] = struct{}{}
	}
	return h.view
}
