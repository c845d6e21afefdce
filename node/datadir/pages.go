package datadir

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"os"

	"go.etcd.io/bbolt"
)

// bolt has a checksum on its two meta pages only, and trusts the rest. To open a file for writing it walks
// every page on a goroutine of its own, as does its Check, where no panic, fault or endless recursion can be
// caught. So the tree is walked here first, with plain reads. The values have checksums of their own.

// The layout of version 2 of bolt's file, which is native-endian.
const (
	pageHeaderBytes   = 16 // ID, kind (2 bytes), elements (2), further pages (4)
	elementBytes      = 16
	bucketHeaderBytes = 16 // root page, or 0 if that follows inline; sequence
	metaBytes         = 64

	branchPage, leafPage = 1, 2
	// Branches have two children at least, so no sound tree is this deep.
	maxDepth = 64
)

var native = binary.NativeEndian

type pageWalk struct {
	file            io.ReaderAt
	pageSize, pages uint64
	reached         map[uint64]bool
}

// place is what a page's parent expects of it.
type place struct {
	// first is its first key, and all its keys are less than below. Either is nil if nothing says.
	first, below []byte
	depth        int
	// buckets is set in the top tree, all of whose values are buckets. Those hold no others.
	buckets bool
}

// element is a key of a page, with a child page or with the extent of its value.
type element struct {
	key              []byte
	child            uint64
	valueAt, valueTo uint64
}

// checkPages returns an error if bolt could lose its way in a file, or overlook a part of it.
func checkPages(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	w := &pageWalk{file: file, reached: map[uint64]bool{0: true, 1: true}}
	root, err := w.readMetas()
	if err != nil {
		return err
	}
	return w.page(root, place{buckets: true})
}

func (w *pageWalk) read(at, length uint64) ([]byte, error) {
	b := make([]byte, length)
	_, err := w.file.ReadAt(b, int64(at))
	if errors.Is(err, io.EOF) {
		err = errors.New("it ends early")
	}
	return b, err
}

// readMetas demands that both are sound. With one that is not, bolt would silently go back to the other, and
// so might forget an acknowledged entry or a vote. A crash cannot tear one, since it lies within a sector.
func (w *pageWalk) readMetas() (root uint64, err error) {
	var newest uint64
	for id := range uint64(2) {
		meta, err := w.read(id*w.pageSize+pageHeaderBytes, metaBytes)
		if err != nil {
			return 0, err
		}
		sum := fnv.New64a()
		_, _ = sum.Write(meta[:56]) // It never fails.
		if sum.Sum64() != native.Uint64(meta[56:]) {
			return 0, fmt.Errorf("page %d fails its checksum", id)
		}
		if commit := native.Uint64(meta[48:]); commit >= newest {
			newest, root = commit, native.Uint64(meta[16:])
			w.pageSize, w.pages = uint64(native.Uint32(meta[8:])), native.Uint64(meta[40:])
		}
	}
	return root, nil
}

// page checks a page and all below it.
func (w *pageWalk) page(id uint64, p place) error {
	if id >= w.pages || p.depth > maxDepth {
		return fmt.Errorf("page %d is out of bounds", id)
	}
	header, err := w.read(id*w.pageSize, pageHeaderBytes)
	if err != nil {
		return err
	}
	end := id + 1 + uint64(native.Uint32(header[12:]))
	if native.Uint64(header) != id || end > w.pages || native.Uint16(header[10:]) == 0 {
		return fmt.Errorf("page %d has a wrong header", id)
	}
	for part := id; part < end; part++ {
		if w.reached[part] {
			return fmt.Errorf("page %d is used twice", part)
		}
		w.reached[part] = true
	}
	_, err = w.node(header, id*w.pageSize, end*w.pageSize, p)
	return err
}

// node checks the page, perhaps an inline one, that has the given header and extent. It returns where its data ends.
func (w *pageWalk) node(header []byte, from, to uint64, p place) (end uint64, err error) {
	elements, end, err := w.elements(header, from, to, p)
	for i := 0; i < len(elements) && err == nil; i++ {
		switch e := elements[i]; {
		case native.Uint16(header[8:]) == branchPage:
			child := place{first: e.key, below: p.below, depth: p.depth + 1, buckets: p.buckets}
			if i+1 < len(elements) {
				child.below = elements[i+1].key
			}
			err = w.page(e.child, child)
		case p.buckets:
			err = w.bucket(e.valueAt, e.valueTo)
		}
	}
	return end, err
}

// elements reads a page's keys. bolt packs its data right behind the table of elements, which shows a wrong count too.
func (w *pageWalk) elements(header []byte, from, to uint64, p place) (elements []element, end uint64, err error) {
	malformed := func() error { return fmt.Errorf("page %d is malformed", from/w.pageSize) }
	kind, count := native.Uint16(header[8:]), uint64(native.Uint16(header[10:]))
	end = from + pageHeaderBytes + count*elementBytes
	if kind != branchPage && kind != leafPage || end > to {
		return nil, 0, malformed()
	}
	table, err := w.read(from+pageHeaderBytes, count*elementBytes)
	if err != nil {
		return nil, 0, err
	}
	for i := range count {
		raw := table[i*elementBytes:]
		field := func(n int) uint64 { return uint64(native.Uint32(raw[4*n:])) }
		e, offset, keyBytes, valueBytes, flagged := element{child: native.Uint64(raw[8:])}, field(0), field(1), uint64(0), true
		if kind == leafPage {
			e.child, offset, keyBytes, valueBytes = 0, field(1), field(2), field(3)
			flagged = p.buckets && field(0) == 1 || !p.buckets && field(0) == 0
		}
		e.valueAt, e.valueTo = end+keyBytes, end+keyBytes+valueBytes
		if !flagged || from+pageHeaderBytes+i*elementBytes+offset != end || keyBytes == 0 || keyBytes > bbolt.MaxKeySize || e.valueTo > to {
			return nil, 0, malformed()
		}
		if e.key, err = w.read(end, keyBytes); err != nil {
			return nil, 0, err
		}
		elements, end = append(elements, e), e.valueTo
	}
	if !p.admits(elements) {
		return nil, 0, fmt.Errorf("page %d has keys out of order", from/w.pageSize)
	}
	return elements, end, nil
}

func (p place) admits(elements []element) bool {
	for i, e := range elements {
		switch {
		case i == 0 && p.first != nil && !bytes.Equal(e.key, p.first),
			i > 0 && bytes.Compare(e.key, elements[i-1].key) <= 0,
			p.below != nil && bytes.Compare(e.key, p.below) >= 0:
			return false
		}
	}
	return true
}

// bucket checks a value of the top tree.
func (w *pageWalk) bucket(from, to uint64) error {
	value, err := w.read(from, min(to-from, bucketHeaderBytes+pageHeaderBytes))
	switch {
	case err != nil:
		return err
	case len(value) == bucketHeaderBytes && native.Uint64(value) != 0:
		return w.page(native.Uint64(value), place{})
	case len(value) == bucketHeaderBytes+pageHeaderBytes && native.Uint64(value) == 0:
		header := value[bucketHeaderBytes:]
		if native.Uint64(header) == 0 && native.Uint16(header[8:]) == leafPage {
			if end, err := w.node(header, from+bucketHeaderBytes, to, place{}); err != nil || end == to {
				return err
			}
		}
	}
	return fmt.Errorf("page %d has a malformed bucket", from/w.pageSize)
}
