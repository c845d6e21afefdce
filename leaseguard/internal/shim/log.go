package shim

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// Log is a raft.LogStore that knows when each entry was stored and whether a write is stuck,
// and that keeps the log consistent with the newest snapshot.
//
// It hides raft.MonotonicLogStore on purpose. Raft would then drop the whole log after installing a
// snapshot, acknowledged entries beyond it included; align drops it only if it disagrees.
type Log struct {
	raft.LogStore
	timer func() time.Duration
	hooks LogHooks

	writing  atomic.Pointer[time.Time] // when the write now running began
	snapshot atomic.Uint64             // the newest snapshot's index
	dropped  atomic.Uint64             // the last index of a dropped log that Raft still believes in
	closing  chan struct{}             // held to finish a snapshot, which waits for the disk

	mu     sync.Mutex
	stored map[uint64]time.Duration // by index, for commands not yet applied
	floor  time.Duration            // the start, or the last snapshot install
	last   Position
}

// Position is the end of a log.
type Position struct {
	Term, Index uint64
}

// LogHooks tell of a Log's writes. None may block.
type LogHooks struct {
	// Storing and Stored come before and after each write.
	Storing, Stored func([]*raft.Log)
	// Failed must stop the member: Raft would go on, believing in entries or a configuration that it has not got.
	Failed func(error)
}

// NewLog wraps logs and snapshots.
func NewLog(logs raft.LogStore, snapshots raft.SnapshotStore, timer func() time.Duration, hooks LogHooks) (*Log, raft.SnapshotStore, error) {
	l := &Log{LogStore: logs, timer: timer, hooks: hooks, stored: map[uint64]time.Duration{}, floor: timer(), closing: make(chan struct{}, 1)}
	wrapped := &snapshotStore{SnapshotStore: snapshots, log: l}
	newest, err := wrapped.List()
	if err != nil {
		return nil, nil, fmt.Errorf("listing snapshots: %w", err)
	}
	for _, meta := range newest { // A crash may have come between an install and its align.
		if err := l.align(Position{Term: meta.Term, Index: meta.Index}); err != nil {
			return nil, nil, err
		}
	}
	l.dropped.Store(0)
	index, err := logs.LastIndex()
	if err != nil {
		return nil, nil, fmt.Errorf("finding the end of the log: %w", err)
	}
	if index > 0 {
		var entry raft.Log
		if err := logs.GetLog(index, &entry); err != nil {
			return nil, nil, fmt.Errorf("reading entry %d: %w", index, err)
		}
		l.last = Position{Term: entry.Term, Index: index}
	}
	return l, wrapped, nil
}

// StoreLog implements raft.LogStore.
func (l *Log) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

// StoreLogs implements raft.LogStore.
func (l *Log) StoreLogs(entries []*raft.Log) error {
	if len(entries) == 0 {
		return nil
	}
	l.hooks.Storing(entries)
	began, now := time.Now(), l.timer()
	l.writing.Store(&began)
	err := l.LogStore.StoreLogs(entries)
	l.writing.Store(nil)
	if err != nil {
		l.hooks.Failed(fmt.Errorf("appending to the log: %w", err))
		return err
	}
	l.dropped.Store(0)
	l.mu.Lock()
	for _, entry := range entries {
		if entry.Type == raft.LogCommand {
			l.stored[entry.Index] = now
		}
		l.last = Position{Term: entry.Term, Index: entry.Index}
	}
	l.mu.Unlock()
	l.hooks.Stored(entries)
	return nil
}

// DeleteRange implements raft.LogStore.
func (l *Log) DeleteRange(from, to uint64) error {
	err := l.LogStore.DeleteRange(from, to)
	if err != nil {
		l.hooks.Failed(fmt.Errorf("deleting from the log: %w", err))
	}
	return err
}

// GetLog implements raft.LogStore. An entry that align dropped reads as one of term 0,
// so Raft finds a conflict with the leader's, and forgets its old last index.
func (l *Log) GetLog(index uint64, entry *raft.Log) error {
	if index <= l.dropped.Load() && index > l.snapshot.Load() {
		*entry = raft.Log{Index: index, Type: raft.LogNoop}
		return nil
	}
	return l.LogStore.GetLog(index, entry)
}

// TakeStored returns a timer reading no earlier than the arrival of the entry now being applied.
func (l *Log) TakeStored(index uint64) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	stored, ok := l.stored[index]
	if !ok {
		return l.floor
	}
	delete(l.stored, index)
	return stored
}

// Restored forgets the entries that a snapshot has replaced.
func (l *Log) Restored() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.floor = l.timer()
	clear(l.stored)
}

// Last is the position of the newest entry, in the log or in a snapshot.
func (l *Log) Last() Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.last
}

// holds reports whether the log has the entry at a position.
func (l *Log) holds(position Position) bool {
	var entry raft.Log
	return l.LogStore.GetLog(position.Index, &entry) == nil && entry.Term == position.Term
}

// stuck reports whether a write has been running for longer than limit.
func (l *Log) stuck(limit time.Duration) bool {
	began := l.writing.Load()
	return began != nil && time.Since(*began) > limit
}

// align drops a log that does not lead to a new snapshot. Raft would keep it, and then refuse every
// append after the snapshot and install it again for ever (hashicorp/raft issue 697).
func (l *Log) align(snapshot Position) error {
	first, firstErr := l.FirstIndex()
	last, lastErr := l.LastIndex()
	var entry raft.Log
	err := l.LogStore.GetLog(snapshot.Index, &entry)
	if errors.Is(err, raft.ErrLogNotFound) {
		err = nil
	}
	if err := errors.Join(firstErr, lastErr, err); err != nil {
		return fmt.Errorf("comparing the log with snapshot %d: %w", snapshot.Index, err)
	}
	if entry.Term != snapshot.Term && first <= snapshot.Index {
		if last > 0 {
			if err := l.DeleteRange(first, last); err != nil {
				return fmt.Errorf("dropping a log that disagrees with snapshot %d: %w", snapshot.Index, err)
			}
			l.dropped.Store(last)
		}
		l.mu.Lock()
		l.last = snapshot
		l.mu.Unlock()
	}
	l.snapshot.Store(snapshot.Index)
	return nil
}

type snapshotStore struct {
	raft.SnapshotStore
	log *Log
}

// List gives the newest snapshot only: the log may no longer reach back to an older one.
func (s *snapshotStore) List() ([]*raft.SnapshotMeta, error) {
	all, err := s.SnapshotStore.List()
	return all[:min(len(all), 1)], err
}

func (s *snapshotStore) Create(version raft.SnapshotVersion, index, term uint64, configuration raft.Configuration,
	configurationIndex uint64, transport raft.Transport,
) (raft.SnapshotSink, error) {
	sink, err := s.SnapshotStore.Create(version, index, term, configuration, configurationIndex, transport)
	if err != nil {
		return nil, err
	}
	return &snapshotSink{SnapshotSink: sink, log: s.log, position: Position{Term: term, Index: index}}, nil
}

type snapshotSink struct {
	raft.SnapshotSink
	log      *Log
	position Position
}

// Close refuses a slow snapshot that an install has overtaken: Raft would take it for the newest.
func (s *snapshotSink) Close() error {
	s.log.closing <- struct{}{}
	defer func() { <-s.log.closing }()
	if newest := s.log.snapshot.Load(); s.position.Index < newest {
		return errors.Join(fmt.Errorf("snapshot %d was overtaken by snapshot %d", s.position.Index, newest), s.Cancel())
	}
	if err := s.SnapshotSink.Close(); err != nil {
		return err
	}
	return s.log.align(s.position)
}
