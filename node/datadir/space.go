package datadir

import (
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Space returns the bytes free for use on the directory's disk, and the disk's size.
func (d *Dir) Space() (free, total int64, err error) {
	var disk unix.Statfs_t
	if err := unix.Statfs(d.path, &disk); err != nil {
		return 0, 0, err
	}
	return int64(disk.Bavail * uint64(disk.Bsize)), int64(disk.Blocks * uint64(disk.Bsize)), nil
}

// PartialBytes is the size of the snapshots that are being written, and of any that a newer one is about to replace.
func (d *Dir) PartialBytes() (size int64) {
	root := os.DirFS(d.path)
	files, _ := fs.Glob(root, snapshotDir+"/*/state.bin") // The pattern is sound.
	var newest int64
	for _, file := range files {
		if info, err := fs.Stat(root, file); err == nil {
			size += info.Size()
			if filepath.Ext(filepath.Dir(file)) != partial {
				newest = max(newest, info.Size())
			}
		}
	}
	return size - newest
}
