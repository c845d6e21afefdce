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

// asVoter returns an ID that Raft will take for a voter's. Raft refuses a candidate that has no vote in the
// receiver's configuration, so one that missed a promotion can block the only member able to win. The
// algorithm has votes granted regardless of configuration, and Raft records them by address, not by ID.
func (t *Transport) asVoter(candidate []byte) []byte {
	id := candidate
	for _, server := range t.servers() {
		if server.Suffrage == raft.Voter {
			if id = []byte(server.ID); server.ID == raft.ServerID(candidate) {
				break
			}
		}
	}
	return id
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
