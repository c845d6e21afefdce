package shim

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"
)

// pipelineDepth bounds the appends in flight to one follower, whatever the inner transport allows.
const pipelineDepth = 128

var errNotFollower = errors.New("not a follower of this term")

// pipeline records the answers that pass through a raft.AppendPipeline.
//
// It also lets a follower store an entry while the leader does (Ongaro's thesis, 10.2.1). Raft asks to send an
// entry only once it has stored it. By then the entry has gone ahead, so it is not sent again, and the answer
// has been kept from Raft, which would look for the entry in its log. An entry that the leader fails to store
// is like any that a deposed leader left behind, since it steps down.
type pipeline struct {
	inner     raft.AppendPipeline
	transport *Transport
	follower  *follower // as first found, for its address and term
	inFlight  chan inFlight
	answers   chan raft.AppendFuture
	closed    chan struct{}
	close     func() error

	storing            atomic.Pointer[raft.Log]
	asked              atomic.Uint64 // the last entry that Raft has asked to send
	wakeAhead, wakeAsk Bell

	turn  chan struct{} // held to send, and for the rest
	last  Position      // the last entry sent
	ahead uint64        // the last entry sent before Raft asked
}

type inFlight struct {
	follower *follower
	note     sent
}

// AppendEntriesPipeline implements raft.Transport. Raft calls it after an append has succeeded.
func (t *Transport) AppendEntriesPipeline(id raft.ServerID, address raft.ServerAddress) (raft.AppendPipeline, error) {
	inner, err := t.Transport.AppendEntriesPipeline(id, address)
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.followers[id]
	if f == nil || f.address != address {
		return nil, errors.Join(errNotFollower, inner.Close())
	}
	p := &pipeline{
		inner: inner, transport: t, follower: f, last: f.match, closed: make(chan struct{}),
		inFlight: make(chan inFlight, pipelineDepth), answers: make(chan raft.AppendFuture, pipelineDepth),
		wakeAhead: NewBell(), wakeAsk: NewBell(), turn: make(chan struct{}, 1),
	}
	p.close = sync.OnceValue(func() error {
		close(p.closed)
		return inner.Close()
	})
	t.pipelines[p] = struct{}{}
	go p.relay()
	go p.runAhead()
	return p, nil
}

// SendAhead takes the entries that the log is about to store. It does not block.
func (t *Transport) SendAhead(entries []*raft.Log) {
	if len(entries) > 1 || entries[0].Type != raft.LogCommand {
		return
	}
	entry := *entries[0]
	t.mu.Lock()
	defer t.mu.Unlock()
	for p := range t.pipelines {
		if p.follower.term == entry.Term {
			p.storing.Store(&entry)
			p.wakeAhead.Ring()
		}
	}
}

func (p *pipeline) runAhead() {
	for {
		select {
		case <-p.wakeAhead:
			if p.sendAhead() != nil {
				_ = p.close()
			}
		case <-p.closed:
			p.transport.mu.Lock()
			defer p.transport.mu.Unlock()
			delete(p.transport.pipelines, p)
			return
		}
	}
}

// sendAhead sends the entry being stored, if all before it have been sent.
func (p *pipeline) sendAhead() error {
	if err := p.takeTurn(); err != nil {
		return err
	}
	defer p.endTurn()
	entry := p.storing.Load()
	if entry == nil || entry.Index != p.last.Index+1 {
		return nil
	}
	p.ahead = entry.Index
	_, err := p.send(&raft.AppendEntriesRequest{
		RPCHeader: p.follower.header, Term: p.follower.term, PrevLogEntry: p.last.Index, PrevLogTerm: p.last.Term,
		Entries: []*raft.Log{entry}, LeaderCommitIndex: p.transport.raft.CommitIndex(),
	}, &raft.AppendEntriesResponse{})
	return err
}

// AppendEntries returns no future if all the entries have gone ahead. Raft takes futures from Consumer only.
func (p *pipeline) AppendEntries(request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	if request.Term != p.follower.term {
		return nil, errNotFollower
	}
	if err := p.takeTurn(); err != nil {
		return nil, err
	}
	defer p.endTurn()
	if len(request.Entries) == 0 {
		return p.send(request, response)
	}
	p.asked.Store(reach(request).Index)
	p.wakeAsk.Ring()
	if request = after(request, p.ahead); len(request.Entries) == 0 {
		return nil, nil
	}
	defer p.wakeAhead.Ring() // The entry being stored may follow these.
	return p.send(request, response)
}

// after cuts from an append the entries up to index.
func after(request *raft.AppendEntriesRequest, index uint64) *raft.AppendEntriesRequest {
	rest := *request
	for len(rest.Entries) > 0 && rest.Entries[0].Index <= index {
		rest.PrevLogEntry, rest.PrevLogTerm, rest.Entries = rest.Entries[0].Index, rest.Entries[0].Term, rest.Entries[1:]
	}
	return &rest
}

func (p *pipeline) takeTurn() error {
	select {
	case p.turn <- struct{}{}:
		return nil
	case <-p.closed:
		return raft.ErrPipelineShutdown
	}
}

func (p *pipeline) endTurn() { <-p.turn }

func (p *pipeline) send(request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	f := p.transport.follower(p.follower.id, p.follower.address, request.RPCHeader, request.Term)
	message, note, err := p.transport.prepare(request)
	if err != nil {
		return nil, err
	}
	if note.reaches.Index > p.last.Index {
		p.last = note.reaches
	}
	select {
	case p.inFlight <- inFlight{follower: f, note: note}:
		return p.inner.AppendEntries(message, response)
	case <-p.closed:
		return nil, raft.ErrPipelineShutdown
	}
}

// relay closes the pipeline at the first failure. Raft stops reading answers then,
// and its sender would wait for ever for room in the pipeline.
func (p *pipeline) relay() {
	defer func() { _ = p.close() }()
	var early []raft.AppendFuture // answers for entries that Raft has yet to ask for
	for {
		select {
		case future := <-p.inner.Consumer():
			flight := <-p.inFlight
			if future.Error() != nil {
				return // Raft would take it for contact with the follower.
			}
			response := future.Response()
			if response.Term <= flight.follower.term {
				p.transport.answered(flight.follower, flight.note, response.Success)
			}
			if response.Success && len(future.Request().Entries) > 0 {
				early = append(early, future)
			} else if !p.answer(future) || !response.Success {
				return
			}
		case <-p.wakeAsk:
		case <-p.closed:
			return
		case <-p.transport.closed:
			return
		}
		for len(early) > 0 && reach(early[0].Request()).Index <= p.asked.Load() && p.answer(early[0]) {
			early[0], early = nil, early[1:]
		}
	}
}

func (p *pipeline) answer(future raft.AppendFuture) bool {
	select {
	case p.answers <- future:
		return true
	case <-p.closed:
		return false
	}
}

func (p *pipeline) Consumer() <-chan raft.AppendFuture { return p.answers }

func (p *pipeline) Close() error { return p.close() }
