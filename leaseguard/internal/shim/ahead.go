package shim

import (
	"slices"

	"github.com/hashicorp/raft"
)

// Raft sends an entry only once it has stored it. Here followers store it while the leader does (Ongaro's
// thesis, 10.2.1). An entry that the leader fails to store is like any that a deposed leader left behind,
// since it steps down.

// SendAhead takes the entries that the log is about to store. It does not block.
func (t *Transport) SendAhead(entries []*raft.Log) {
	entry := *entries[0]
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(entries) > 1 || entry.Type != raft.LogCommand || entry.Term != t.term {
		t.storing.Store(nil)
		return
	}
	t.storing.Store(&entry)
	for p := range t.pipelines {
		p.wakeAhead.Ring()
	}
}

// extended adds an entry to an append if it is the next, and of the sender's own term.
// So a follower stores a new leader's no-op and first entry in one write.
func extended(request *raft.AppendEntriesRequest, next *raft.Log) (_ *raft.AppendEntriesRequest, added bool) {
	if next == nil || next.Term != request.Term || next.Index != reach(request).Index+1 {
		return request, false
	}
	longer := *request
	longer.Entries = append(slices.Clip(request.Entries), next)
	return &longer, true
}

// after cuts from an append the entries up to index.
func after(request *raft.AppendEntriesRequest, index uint64) *raft.AppendEntriesRequest {
	rest := *request
	for len(rest.Entries) > 0 && rest.Entries[0].Index <= index {
		rest.PrevLogEntry, rest.PrevLogTerm, rest.Entries = rest.Entries[0].Index, rest.Entries[0].Term, rest.Entries[1:]
	}
	return &rest
}
