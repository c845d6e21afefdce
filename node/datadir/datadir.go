// Package datadir is a member's data directory: who it is, its Raft log and its snapshots.
// docs/formats.md describes the files.
//
// It is not a stable API: it serves this module's programs.
package datadir

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/leaseguard/leaseguard/leaseguard"
	"github.com/leaseguard/leaseguard/node/mvcc"
)

const (
	format = 1

	memberFile  = "member.json"
	logFile     = "raft.db"
	seedFile    = "seed.backup"
	snapshotDir = "snapshots"
	partial     = ".tmp"
)

// Why a directory cannot be used. Open then leaves it as it was.
var (
	ErrLocked      = errors.New("another process is using it")
	ErrDamaged     = errors.New("it is damaged")
	ErrNewerFormat = errors.New("it was written by a newer version")
)

// Classify makes an error about stored data match [ErrDamaged] or [ErrNewerFormat], whichever layer found it.
func Classify(err error) error {
	switch {
	case errors.Is(err, ErrDamaged), errors.Is(err, ErrNewerFormat):
		return err
	case errors.Is(err, leaseguard.ErrNewerFormat), errors.Is(err, mvcc.ErrNewerFormat):
		return fmt.Errorf("%w: %w", ErrNewerFormat, err)
	case errors.Is(err, leaseguard.ErrDamaged), errors.Is(err, mvcc.ErrDamaged):
		return fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return err
}

// Options connect a directory to the member that uses it.
type Options struct {
	// Name is the member's. A directory is refused under any other name than its first.
	Name   string
	Logger *slog.Logger
	// Fail is told of a failure of the disk after which the member must stop.
	Fail func(error)
	// WrapLog, if set, comes between the log and its file.
	WrapLog func(raft.LogStore) raft.LogStore
}

// Dir is an open, locked data directory.
type Dir struct {
	Log       *Log
	State     *State
	Snapshots raft.SnapshotStore

	path   string
	lock   *os.File
	bolt   *raftboltdb.BoltStore
	writer *writer
}

// member is the content of memberFile, which is written last, and never changes.
type member struct {
	Format int    `json:"format"`
	Name   string `json:"name"`
}

// Open checks all of a directory before it changes any of it. An absent or empty one becomes a new member.
func Open(path string, options Options) (*Dir, error) {
	d := &Dir{path: path, writer: newWriter(options.Logger, options.Fail)}
	if err := d.open(options); err != nil {
		return nil, errors.Join(fmt.Errorf("data directory %s: %w", path, Classify(err)), d.Close())
	}
	return d, nil
}

func (d *Dir) open(options Options) (err error) {
	if d.lock, err = lock(d.path); err != nil {
		return err
	}
	found, err := inspect(d.path)
	if err != nil {
		return err
	}
	if found.member.Format != 0 && found.member.Name != options.Name {
		return fmt.Errorf("it belongs to the member %q, not to %q", found.member.Name, options.Name)
	}
	if err := removeLeftovers(d.path, found.snapshot.ID); err != nil {
		return err
	}
	if found.member.Format == 0 {
		if err := create(d.path, options.Name); err != nil {
			return err
		}
	}

	if d.bolt, err = openBolt(filepath.Join(d.path, logFile), false); err != nil {
		return err
	}
	if d.State, err = loadState(d.bolt, d.writer); err != nil {
		return err
	}
	var store raft.LogStore = d.bolt
	if options.WrapLog != nil {
		store = options.WrapLog(store)
	}
	d.Log = &Log{store: store, writer: d.writer, first: found.first, last: found.last, growth: found.growth}
	d.Snapshots, err = raft.NewFileSnapshotStoreWithLogger(d.path, 1, hclog.NewNullLogger())
	return err
}

func lock(path string) (*os.File, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = ErrLocked
		}
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func openBolt(path string, readOnly bool) (*raftboltdb.BoltStore, error) {
	// The free list is rebuilt at each start, and not written with each commit.
	options := &bbolt.Options{ReadOnly: readOnly, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType, Timeout: 1, NoStatistics: true}
	store, err := raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: options, MsgpackUseNewTimeFormat: true})
	if err != nil {
		return nil, fmt.Errorf("opening %s: %w", logFile, err)
	}
	return store, nil
}

// create gives a directory a new member ID. The ID is in the log's file, so they can only be lost together.
func create(path, name string) error {
	file := filepath.Join(path, logFile)
	store, err := openBolt(file+partial, false)
	if err != nil {
		return err
	}
	if err := errors.Join(saveRecord(store, record{Member: NewID()}), store.Close()); err != nil {
		return err
	}
	if err := publish(file); err != nil {
		return err
	}
	return writeFile(filepath.Join(path, memberFile), func(w io.Writer) error {
		return json.NewEncoder(w).Encode(member{Format: format, Name: name})
	})
}

// NewID returns a random ID for a member or a cluster. It is never 0.
func NewID() uint64 {
	var random [8]byte
	_, _ = rand.Read(random[:]) // It never fails.
	return max(binary.BigEndian.Uint64(random[:]), 1)
}

// Interrupt ends every wait for disk space, now and later. Call it before stopping Raft for good.
func (d *Dir) Interrupt() { d.writer.interrupt() }

// Close releases the directory.
func (d *Dir) Close() error {
	var err error
	if d.bolt != nil {
		err = d.bolt.Close()
	}
	if d.lock != nil {
		err = errors.Join(err, d.lock.Close())
	}
	return err
}
