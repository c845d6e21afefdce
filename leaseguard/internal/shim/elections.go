package shim

import (
	"time"

	"github.com/hashicorp/raft"
)

// staleTries is how often a message of an election is sent. Raft sends it once, perhaps on a pooled
// connection to a member that has since restarted, and its loss costs an election timeout.
const staleTries = 5

// persist calls send again for as long as it fails at once.
func (t *Transport) persist(send func() error) (err error) {
	began := time.Now()
	for range staleTries {
		if err = send(); err == nil || time.Since(began) > t.timeout/2 {
			break
		}
	}
	return err
}

// RequestVote implements raft.Transport.
func (t *Transport) RequestVote(id raft.ServerID, address raft.ServerAddress, request *raft.RequestVoteRequest, response *raft.RequestVoteResponse) error {
	return t.persist(func() error { return t.Transport.RequestVote(id, address, request, response) })
}

// TimeoutNow implements raft.Transport.
func (t *Transport) TimeoutNow(id raft.ServerID, address raft.ServerAddress, request *raft.TimeoutNowRequest, response *raft.TimeoutNowResponse) error {
	return t.persist(func() error { return t.Transport.TimeoutNow(id, address, request, response) })
}

// ForRaft returns the Transport, with pre-vote if the inner one has it.
func (t *Transport) ForRaft() raft.Transport {
	if inner, ok := t.Transport.(raft.WithPreVote); ok {
		return preVoting{Transport: t, inner: inner}
	}
	return t
}

type preVoting struct {
	*Transport
	inner raft.WithPreVote
}

func (p preVoting) RequestPreVote(id raft.ServerID, address raft.ServerAddress, request *raft.RequestPreVoteRequest, response *raft.RequestPreVoteResponse) error {
	return p.persist(func() error { return p.inner.RequestPreVote(id, address, request, response) })
}
