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

// pipeline records the answers that pass through a raft.AppendPipeline, and sends entries ahead. It does not
// send such an entry again, and keeps the answer until Raft asks to: before that, the entry is not in its log.
type pipeline struct {
	inner     raft.AppendPipeline
	transport *Transport
	follower  *follower // as first found, for its address and term
	inFlight  chan inFlight
	answers   chan raft.AppendFuture
	closed    chan struct{}
	close     func() error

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
	_, err := p.sendEntries(&raft.AppendEntriesRequest{
		RPCHeader: p.follower.header, Term: p.follower.term, PrevLogEntry: p.last.Index, PrevLogTerm: p.last.Term,
		LeaderCommitIndex: p.transport.raft.CommitIndex(),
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
	return p.sendEntries(after(request, p.ahead), response)
}

// sendEntries sends an append with the entry being stored, unless that leaves it empty.
func (p *pipeline) sendEntries(request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	if next := p.transport.storing.Load(); next != nil && next.Index > p.last.Index {
		var added bool
		if request, added = extended(request, next); added {
			p.ahead = next.Index
		}
	}
	if len(request.Entries) == 0 {
		return nil, nil
	}
	return p.send(request, response)
}

func (p *pipeline) takeTurn() error {
	select {
	case <-p.closed: // Raft must hear of it now, even if there is nothing left to send.
		return raft.ErrPipelineShutdown
	default:
	}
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
