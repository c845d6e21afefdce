package shim

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"
)

// stallTimeouts is how many election timeouts a snapshot's sender may pause for.
const stallTimeouts = 4

var errStalled = errors.New("the snapshot's sender has stalled")

// receiveSnapshot returns when Raft is done with the snapshot, so that later appends are cut to fit it.
func (t *Transport) receiveSnapshot(rpc raft.RPC, request *raft.InstallSnapshotRequest) {
	// As a heartbeat, this settles the term, and its answer means that Raft is done with earlier messages.
	if _, ok := t.ask(context.Background(), raft.RPC{Command: &raft.AppendEntriesRequest{RPCHeader: request.RPCHeader, Term: request.Term}}); !ok {
		return
	}
	body, feed := io.Pipe()
	defer body.Close()
	answer := make(chan raft.RPCResponse, 1)
	defer close(answer)
	go func() {
		_, err := io.Copy(feed, rpc.Reader)
		_ = feed.CloseWithError(err)
		_, _ = io.Copy(io.Discard, rpc.Reader) // The connection's next message comes after the body.
		if response, ok := <-answer; ok {
			rpc.RespChan <- response
		}
	}()

	// Raft would install a snapshot that brings nothing new, and so go back to its state and its configuration.
	end := Position{Term: request.LastLogTerm, Index: request.LastLogIndex}
	if request.Term == t.raft.CurrentTerm() && (end.Index <= t.raft.AppliedIndex() || t.log.holds(end)) {
		answer <- raft.RPCResponse{Response: &raft.InstallSnapshotResponse{Term: request.Term, Success: true}}
		return
	}
	t.heard.Store(nil)
	if response, ok := t.ask(context.Background(), raft.RPC{Command: request, Reader: impatient{body: body, feed: feed, limit: stallTimeouts * t.timeout}}); ok {
		answer <- response
	}
	t.heard.Store(new(time.Now()))
}

// impatient fails for good once a read has waited too long. Raft reads a snapshot on its main
// goroutine, with no deadline, so a sender that froze would keep this member from voting.
type impatient struct {
	body  *io.PipeReader
	feed  *io.PipeWriter
	limit time.Duration
}

func (r impatient) Read(into []byte) (int, error) {
	defer time.AfterFunc(r.limit, func() { _ = r.feed.CloseWithError(errStalled) }).Stop()
	return r.body.Read(into)
}
