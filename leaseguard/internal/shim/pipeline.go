package shim

import (
	"sync"

	"github.com/hashicorp/raft"
)

// pipelineDepth bounds the appends in flight to one follower, whatever the inner transport allows.
const pipelineDepth = 128

// pipeline records the answers that pass through a raft.AppendPipeline.
type pipeline struct {
	inner     raft.AppendPipeline
	transport *Transport
	id        raft.ServerID
	address   raft.ServerAddress
	inFlight  chan inFlight
	answers   chan raft.AppendFuture
	closed    chan struct{}
	close     func() error
}

type inFlight struct {
	follower *follower
	note     sent
}

// AppendEntriesPipeline implements raft.Transport.
func (t *Transport) AppendEntriesPipeline(id raft.ServerID, address raft.ServerAddress) (raft.AppendPipeline, error) {
	inner, err := t.Transport.AppendEntriesPipeline(id, address)
	if err != nil {
		return nil, err
	}
	p := &pipeline{
		inner: inner, transport: t, id: id, address: address, closed: make(chan struct{}),
		inFlight: make(chan inFlight, pipelineDepth), answers: make(chan raft.AppendFuture, pipelineDepth),
	}
	p.close = sync.OnceValue(func() error {
		close(p.closed)
		return inner.Close()
	})
	go p.relay()
	return p, nil
}

func (p *pipeline) AppendEntries(request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	f := p.transport.follower(p.id, p.address, request.RPCHeader, request.Term)
	message, note, err := p.transport.prepare(request)
	if err != nil {
		return nil, err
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
	for {
		var future raft.AppendFuture
		select {
		case future = <-p.inner.Consumer():
		case <-p.closed:
			return
		case <-p.transport.closed:
			return
		}
		flight := <-p.inFlight
		if future.Error() != nil {
			return // Raft would take it for contact with the follower.
		}
		response := future.Response()
		if response.Term <= flight.follower.term {
			p.transport.answered(flight.follower, flight.note, response.Success)
		}
		select {
		case p.answers <- future:
		case <-p.closed:
			return
		}
		if !response.Success {
			return
		}
	}
}

func (p *pipeline) Consumer() <-chan raft.AppendFuture { return p.answers }

func (p *pipeline) Close() error { return p.close() }
