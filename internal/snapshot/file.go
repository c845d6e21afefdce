// Package snapshot makes and checks backup files, from a LeaseGuard cluster or from etcd.
package snapshot

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/leaseguard/leaseguard/node/datadir"
	"github.com/leaseguard/leaseguard/node/mvcc"
)

// Save writes a backup from the member that client reaches to a file.
func Save(ctx context.Context, client *clientv3.Client, path string) (mvcc.BackupInfo, error) {
	return write(path, func(w io.Writer) error {
		backup, err := client.Snapshot(ctx)
		if err != nil {
			return err
		}
		defer backup.Close()
		_, err = io.Copy(w, backup)
		return err
	})
}

// Inspect verifies a backup file and describes it.
func Inspect(path string) (mvcc.BackupInfo, error) {
	file, err := os.Open(path)
	if err != nil {
		return mvcc.BackupInfo{}, err
	}
	defer file.Close()
	info, err := verify(file)
	if err != nil {
		return info, fmt.Errorf("%s: %w", path, err)
	}
	return info, nil
}

// Restore places a backup file in an empty data directory, and returns the revision at which its cluster
// will begin. A bad file is refused before the directory is touched.
func Restore(path, dataDir string) (info mvcc.BackupInfo, revision int64, err error) {
	if info, err = Inspect(path); err != nil {
		return info, 0, err
	}
	file, err := os.Open(path)
	if err != nil {
		return info, 0, err
	}
	defer file.Close()
	revision, err = datadir.Seed(dataDir, file)
	return info, revision, err
}

var errEtcdSnapshot = errors.New(`this is a snapshot of etcd, not of LeaseGuard: use "leaseguard snapshot import" on a running etcd`)

func verify(file *os.File) (mvcc.BackupInfo, error) {
	// etcd's snapshot is a bbolt database, which has this after its first page header.
	const boltMagic, boltMagicOffset = "\xed\xda\x0c\xed", 16
	info, err := mvcc.VerifyBackup(file)
	if errors.Is(err, mvcc.ErrDamaged) {
		found := make([]byte, len(boltMagic))
		if _, readErr := file.ReadAt(found, boltMagicOffset); readErr == nil && string(found) == boltMagic {
			err = errEtcdSnapshot
		}
	}
	return info, err
}

// write puts a backup at path only once it is on disk and verified, so a failure leaves an earlier one as it was.
func write(path string, produce func(io.Writer) error) (info mvcc.BackupInfo, err error) {
	if existing, err := os.Stat(path); err == nil && !existing.Mode().IsRegular() {
		return info, fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*.part")
	if err != nil {
		return info, err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	if err := produce(file); err != nil {
		return info, err
	}
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return info, err
	}
	if info, err = verify(file); err != nil {
		return info, err
	}
	if err := file.Sync(); err != nil {
		return info, err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return info, err
	}
	directory, err := os.Open(filepath.Dir(path))
	if err != nil {
		return info, err
	}
	defer directory.Close()
	return info, directory.Sync()
}
