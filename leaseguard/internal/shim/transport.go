// Package shim stands between an unmodified hashicorp/raft and its log and transport. It tells the
// lease layer what Raft does not, and guards against the library's known faults.
package shim

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

var errStuck = errors.New("silent while a write to the log is stuck")

// Hooks connect a Transport to the lease layer. None may block.
type Hooks struct {
	// Released is the index to announce to followers.
	Released func() uint64
	// Heard is called for each message from a leader, with the index that it announced.
	Heard func(term uint64, leader raft.Server, released uint64)
}

// Transport is a raft.Transport that tracks each follower's progress, and carries the released index.
type Transport struct {
	raft.Transport
	log     *Log
	hooks   Hooks
	self    raft.ServerID
	timeout time.Duration // the election timeout

	raft     *raft.Raft // set before started is closed
	started  chan struct{}
	closed   chan struct{}
	stop     func()
	tasks    sync.WaitGroup
	consumer chan raft.RPC
	storing  atomic.Pointer[raft.Log]  // the last entry that this member began to store as leader
	heard    atomic.Pointer[time.Time] // nil while Raft is keeping a leader's message waiting

	mu        sync.Mutex
	term      uint64 // the term that followers belongs to
	followers map[raft.ServerID]*follower
	pipelines map[*pipeline]struct{}
	round     uint64
	applied   uint64
	progress  chan struct{} // closed at the next answer; nil if nobody waits
}

// NewTransport wraps inner. Give Raft the result of ForRaft, and then call Start.
func NewTransport(inner raft.Transport, log *Log, config *raft.Config, hooks Hooks) *Transport {
	t := &Transport{
		Transport: inner, log: log, hooks: hooks, self: config.LocalID, timeout: config.HeartbeatTimeout,
		started: make(chan struct{}), closed: make(chan struct{}), consumer: make(chan raft.RPC), pipelines: map[*pipeline]struct{}{},
	}
	t.stop = sync.OnceFunc(func() { close(t.closed) })
	return t
}

// Start begins to pass messages to and from r.
func (t *Transport) Start(r *raft.Raft) {
	t.raft = r
	close(t.started)
	t.tasks.Go(t.receive)
}

// Stop ends all waiting and retrying, and closes the inner transport. Call it before shutting Raft down.
func (t *Transport) Stop() error {
	t.mu.Lock()
	t.stop()
	t.mu.Unlock()
	var err error
	if closer, ok := t.Transport.(raft.WithClose); ok {
		err = closer.Close()
	}
	t.tasks.Wait()
	return err
}

// SetHeartbeatHandler does nothing, so heartbeats queue like other messages. On Raft's fast path they
// race with its main loop, which can split the log (hashicorp/raft issue 695).
func (*Transport) SetHeartbeatHandler(func(raft.RPC)) {}

// AppendEntries implements raft.Transport. Raft backs off for up to 10 s after failures, so a failed
// append is tried again here, for as long as the target is this leader's follower.
func (t *Transport) AppendEntries(id raft.ServerID, address raft.ServerAddress, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	f := t.follower(id, address, request.RPCHeader, request.Term)
	if len(request.Entries) > 0 {
		request, _ = extended(request, t.storing.Load())
	}
	for {
		err := t.send(f, request, response)
		if err == nil || isHeartbeat(request) || !t.pause(f) {
			return err
		}
	}
}

// InstallSnapshot implements raft.Transport. It first waits for the target to answer, for AppendEntries' reason.
func (t *Transport) InstallSnapshot(id raft.ServerID, address raft.ServerAddress, request *raft.InstallSnapshotRequest, response *raft.InstallSnapshotResponse, data io.Reader) error {
	f := t.follower(id, address, request.RPCHeader, request.Term)
	for {
		err := t.send(f, &raft.AppendEntriesRequest{RPCHeader: f.header, Term: f.term}, &raft.AppendEntriesResponse{})
		if err == nil {
			break
		}
		if !t.pause(f) {
			return err
		}
	}
	if err := t.Transport.InstallSnapshot(id, address, request, response, data); err != nil {
		return err
	}
	if response.Success {
		t.answered(f, sent{reaches: Position{Term: request.LastLogTerm, Index: request.LastLogIndex}}, true)
	}
	return nil
}

func (t *Transport) send(f *follower, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	message, note, err := t.prepare(request)
	if err != nil {
		return err
	}
	if err := t.Transport.AppendEntries(f.id, f.address, message, response); err != nil {
		return err
	}
	if response.Term <= request.Term {
		t.answered(f, note, response.Success)
	}
	return nil
}

// prepare copies a request, adds the released index, and notes what an answer to it will prove.
// A leader with a stuck disk sends nothing, so that the others elect (hashicorp/raft issue 666).
func (t *Transport) prepare(request *raft.AppendEntriesRequest) (*raft.AppendEntriesRequest, sent, error) {
	if t.log.stuck(t.timeout) {
		return nil, sent{}, errStuck
	}
	note := sent{at: time.Now(), reaches: reach(request), leaderCommit: t.raft.CommitIndex(), released: t.hooks.Released()}
	// A follower commits up to its own last entry, even one beyond those that this request vouches for.
	note.commit = min(request.LeaderCommitIndex, note.reaches.Index)
	t.mu.Lock()
	note.round = t.round
	t.mu.Unlock()

	message := *request
	message.LeaderCommitIndex = note.commit
	message.Leader = encodeReleased(note.released) //nolint:staticcheck // See encodeReleased.
	return &message, note, nil
}

// pause waits before another try, and reports whether there should be one.
func (t *Transport) pause(f *follower) bool {
	select {
	case <-time.After(min(t.timeout/10, 100*time.Millisecond)):
		return t.follows(f)
	case <-t.closed:
		return false
	}
}

// follows reports whether this member still leads f's term, with f in its configuration.
func (t *Transport) follows(f *follower) bool {
	return t.leads(f.term) && slices.ContainsFunc(t.servers(), func(s raft.Server) bool {
		return s.ID == f.id && s.Address == f.address
	})
}

func (t *Transport) leads(term uint64) bool {
	return t.raft.State() == raft.Leader && t.raft.CurrentTerm() == term
}

func (t *Transport) servers() []raft.Server { return t.raft.GetConfiguration().Configuration().Servers }

// reach is how far a follower's log matches the leader's if it accepts the request.
func reach(request *raft.AppendEntriesRequest) Position {
	if n := len(request.Entries); n > 0 {
		return Position{Term: request.Entries[n-1].Term, Index: request.Entries[n-1].Index}
	}
	return Position{Term: request.PrevLogTerm, Index: request.PrevLogEntry}
}

func isHeartbeat(request *raft.AppendEntriesRequest) bool {
	return request.PrevLogEntry == 0 && len(request.Entries) == 0
}

// The released index travels in AppendEntriesRequest.Leader, which Raft ignores when the header has an
// address, as it always does. So it needs no message of its own, and crosses any transport.
// The mark is a byte that no address starts with.
const releasedMark = 0x01

func encodeReleased(index uint64) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 9), releasedMark), index)
}

func decodeReleased(field []byte) uint64 {
	if len(field) < 9 || field[0] != releasedMark {
		return 0
	}
	return binary.BigEndian.Uint64(field[1:])
}
