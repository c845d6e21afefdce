package datadir

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
)

// Raft's keys in its raft.StableStore.
const (
	keyTerm     = "CurrentTerm"
	keyVoteTerm = "LastVoteTerm"
	keyVote     = "LastVoteCand"
)

var (
	recordKey  = []byte("member")
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// record is all that a member stores beside its log. It is written whole, with a checksum.
type record struct {
	Member     uint64 `json:"member"`
	Cluster    uint64 `json:"cluster"`
	Recovering bool   `json:"recovering,omitempty"`
	Term       uint64 `json:"term"`
	VoteTerm   uint64 `json:"voteTerm"`
	Vote       string `json:"vote"`
}

// State is a member's identity, and its raft.StableStore.
type State struct {
	store   raft.StableStore
	writer  *writer
	current atomic.Pointer[record]

	mu       sync.Mutex
	voteTerm uint64 // of the vote that Raft is about to cast
}

func loadState(store raft.StableStore, w *writer) (*State, error) {
	r, err := loadRecord(store)
	s := &State{store: store, writer: w}
	s.current.Store(&r)
	return s, err
}

func loadRecord(store raft.StableStore) (r record, err error) {
	b, err := store.Get(recordKey)
	if err != nil || len(b) < 4 || binary.BigEndian.Uint32(b) != crc32.Checksum(b[4:], castagnoli) || json.Unmarshal(b[4:], &r) != nil {
		return r, fmt.Errorf("%w: %s has lost the member's ID and term", ErrDamaged, logFile)
	}
	return r, nil
}

func saveRecord(store raft.StableStore, r record) error {
	text, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return store.Set(recordKey, append(binary.BigEndian.AppendUint32(nil, crc32.Checksum(text, castagnoli)), text...))
}

func (s *State) update(change func(*record)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := *s.current.Load()
	change(&next)
	if next == *s.current.Load() {
		return nil
	}
	if err := s.writer.try(func() error { return saveRecord(s.store, next) }); err != nil {
		return err
	}
	s.current.Store(&next)
	return nil
}

// Member is this member's ID.
func (s *State) Member() uint64 { return s.current.Load().Member }

// Cluster is its cluster's ID, or 0 while it is empty.
func (s *State) Cluster() uint64 { return s.current.Load().Cluster }

// Recovering reports whether a recovery from lost quorum has begun and not ended.
func (s *State) Recovering() bool { return s.current.Load().Recovering }

// SetCluster stores both of these at once.
func (s *State) SetCluster(id uint64, recovering bool) error {
	return s.update(func(r *record) { r.Cluster, r.Recovering = id, recovering })
}

// NextTerm raises the stored term above both itself and least, while Raft is stopped.
func (s *State) NextTerm(least uint64) (uint64, error) {
	err := s.update(func(r *record) { r.Term = max(r.Term, least) + 1 })
	return s.current.Load().Term, err
}

// SetUint64 implements raft.StableStore. The term of a vote is stored with the vote, which
// Raft sets next, so no crash can pair it with an earlier candidate.
func (s *State) SetUint64(key []byte, value uint64) error {
	switch string(key) {
	case keyVoteTerm:
		s.mu.Lock()
		defer s.mu.Unlock()
		s.voteTerm = value
	case keyTerm:
		if s.update(func(r *record) { r.Term = value }) != nil {
			// The member is stopping, and Raft would panic at the error. End its goroutine instead.
			runtime.Goexit()
		}
	default:
		return unknownKey(key)
	}
	return nil
}

// Set implements raft.StableStore.
func (s *State) Set(key, value []byte) error {
	if string(key) != keyVote {
		return unknownKey(key)
	}
	return s.update(func(r *record) { r.VoteTerm, r.Vote = s.voteTerm, string(value) })
}

// GetUint64 implements raft.StableStore.
func (s *State) GetUint64(key []byte) (uint64, error) {
	switch r := s.current.Load(); string(key) {
	case keyTerm:
		return r.Term, nil
	case keyVoteTerm:
		return r.VoteTerm, nil
	}
	return 0, raftboltdb.ErrKeyNotFound
}

// Get implements raft.StableStore.
func (s *State) Get(key []byte) ([]byte, error) {
	if vote := s.current.Load().Vote; string(key) == keyVote && vote != "" {
		return []byte(vote), nil
	}
	return nil, raftboltdb.ErrKeyNotFound
}

func unknownKey(key []byte) error { return errors.New("no place to store Raft's key " + string(key)) }
