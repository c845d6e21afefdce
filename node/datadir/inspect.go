package datadir

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc64"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/hashicorp/raft"
	berrors "go.etcd.io/bbolt/errors"

	"github.com/leaseguard/leaseguard/leaseguard"
	"github.com/leaseguard/leaseguard/node/mvcc"
)

// inventory is what a directory holds.
type inventory struct {
	member      member // zero if the directory is still to be set up
	record      record
	snapshot    raft.SnapshotMeta
	first, last uint64
	growth      Growth
}

func (i *inventory) empty() bool {
	return i.record.Cluster == 0 && i.last == 0 && i.snapshot.Index == 0
}

// inspect reads and checks everything, and writes nothing.
func inspect(path string) (*inventory, error) {
	found := &inventory{}
	if err := found.readMember(path); err != nil {
		return nil, err
	}
	if err := found.readSnapshots(filepath.Join(path, snapshotDir)); err != nil {
		return nil, err
	}
	_, err := os.Stat(filepath.Join(path, logFile))
	switch {
	case err == nil:
		err = found.readLog(filepath.Join(path, logFile))
	case errors.Is(err, fs.ErrNotExist) && found.member.Format != 0:
		err = fmt.Errorf("%w: %s is missing", ErrDamaged, logFile)
	case errors.Is(err, fs.ErrNotExist):
		err = nil
	}
	if err == nil && found.member.Format == 0 && !found.empty() {
		err = fmt.Errorf("%w: %s is missing", ErrDamaged, memberFile)
	}
	return found, err
}

func (i *inventory) readMember(path string) error {
	text, err := os.ReadFile(filepath.Join(path, memberFile))
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Stat(filepath.Join(path, "member", "wal")); err == nil {
			return errors.New("it is etcd's; move its data with `leaseguard snapshot import`")
		}
		return nil
	} else if err != nil {
		return err
	}
	err = json.Unmarshal(text, &i.member)
	switch {
	case i.member.Format > format:
		return fmt.Errorf("%w: it has format %d, and this version reads up to %d", ErrNewerFormat, i.member.Format, format)
	case err != nil || i.member.Format < 1:
		return fmt.Errorf("%w: %s cannot be read", ErrDamaged, memberFile)
	}
	return nil
}

// readSnapshots verifies the newest of the snapshots that raft.FileSnapshotStore wrote.
// That store would pass over one whose description is damaged.
func (i *inventory) readSnapshots(path string) error {
	folders, err := os.ReadDir(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, folder := range folders {
		var term, index uint64
		if _, err := fmt.Sscanf(folder.Name(), "%d-%d-", &term, &index); err != nil || strings.HasSuffix(folder.Name(), partial) {
			continue
		}
		if index >= i.snapshot.Index {
			i.snapshot.ID, i.snapshot.Term, i.snapshot.Index = folder.Name(), term, index
		}
	}
	if i.snapshot.ID == "" {
		return nil
	}
	if err := i.verifySnapshot(filepath.Join(path, i.snapshot.ID)); err != nil {
		return damagedUnlessDenied("snapshot "+i.snapshot.ID, err)
	}
	return nil
}

func (i *inventory) verifySnapshot(path string) error {
	var meta struct {
		raft.SnapshotMeta
		CRC []byte
	}
	text, err := os.ReadFile(filepath.Join(path, "meta.json"))
	if err != nil {
		return err
	}
	if err := json.Unmarshal(text, &meta); err != nil {
		return err
	}
	state, err := os.Open(filepath.Join(path, "state.bin"))
	if err != nil {
		return err
	}
	defer state.Close()
	sum := crc64.New(crc64.MakeTable(crc64.ECMA))
	size, err := io.Copy(sum, state)
	switch {
	case err != nil:
		return err
	case size != meta.Size || !bytes.Equal(sum.Sum(nil), meta.CRC):
		return errors.New("it fails its checksum")
	case meta.Version != raft.SnapshotVersionMax || meta.ID != filepath.Base(path) || meta.Index != i.snapshot.Index || meta.Term != i.snapshot.Term:
		return errors.New("its description does not match its name")
	}
	return nil
}

// damagedUnlessDenied blames the data only if the system let it be read. A damaged volume gets replaced,
// which must not happen over permissions, memory or a passing fault of the storage.
func damagedUnlessDenied(what string, err error) error {
	var errno syscall.Errno
	switch {
	case errors.Is(err, berrors.ErrTimeout):
		return ErrLocked
	case errors.As(err, &errno) && errno != syscall.ENOENT:
		return fmt.Errorf("%s: %w", what, err)
	}
	return fmt.Errorf("%w: %s: %w", ErrDamaged, what, err)
}

func (i *inventory) readLog(path string) (err error) {
	// raft-boltdb panics if a bucket is missing, and a read of a mapped file that fails is a fault.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %s: %v", ErrDamaged, logFile, cause)
		}
	}()
	if err := checkPages(path); err != nil {
		return damagedUnlessDenied(logFile, err)
	}
	store, err := openBolt(path, true)
	if err != nil {
		return damagedUnlessDenied(logFile, err)
	}
	defer store.Close()
	if i.record, err = loadRecord(store); err != nil {
		return err
	}
	if i.first, err = store.FirstIndex(); err != nil {
		return err
	}
	if i.last, err = store.LastIndex(); err != nil {
		return err
	}
	if i.first > i.snapshot.Index+1 || i.first > i.last || i.first == 0 && i.last != 0 {
		return fmt.Errorf("%w: the log starts at entry %d, and no snapshot holds those before", ErrDamaged, i.first)
	}
	for index := max(i.first, 1); index <= i.last; index++ {
		if err := i.readEntry(store, index); err != nil {
			return err
		}
	}
	return nil
}

func (i *inventory) readEntry(store raft.LogStore, index uint64) error {
	var entry raft.Log
	if err := readEntry(store, index, &entry); err != nil || index <= i.snapshot.Index {
		return err
	}
	i.growth.add(&entry)
	if entry.Type != raft.LogCommand {
		return nil
	}
	commands, err := leaseguard.CheckEntry(entry.Data)
	for _, command := range commands {
		err = errors.Join(err, mvcc.CheckCommand(command))
	}
	if err != nil {
		return fmt.Errorf("entry %d of %s: %w", index, logFile, err)
	}
	return nil
}
