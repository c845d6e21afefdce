package mvcc

import (
	"encoding/binary"
	"errors"
	"fmt"
)

var (
	// ErrDamaged is wrapped by the error for a command, snapshot or backup that is not as it was written.
	ErrDamaged = errors.New("damaged data")
	// ErrNewerFormat is wrapped by the error for one that only a later release can read.
	ErrNewerFormat = errors.New("written in a newer format")
)

func damaged(what string) error { return fmt.Errorf("%w: %s", ErrDamaged, what) }

// Commands and snapshots are made of two kinds of field: numbers, which are signed varints,
// and byte strings, which follow their length.

func appendNumbers(b []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		b = binary.AppendVarint(b, n)
	}
	return b
}

func appendBytes(b, field []byte) []byte {
	return append(binary.AppendVarint(b, int64(len(field))), field...)
}

func appendAlarm(b []byte, alarm Alarm) []byte {
	return appendNumbers(b, signed(alarm.Member), int64(alarm.Type), bit(alarm.Disk))
}

func bit(set bool) int64 {
	if set {
		return 1
	}
	return 0
}

func signed(n uint64) int64   { return int64(n) }
func unsigned(n int64) uint64 { return uint64(n) }

// fields reads fields from a buffer. After the first bad one, bad is set and all are zero.
type fields struct {
	rest []byte
	bad  bool
}

func (f *fields) fail() { f.rest, f.bad = nil, true }

func (f *fields) number() int64 {
	n, length := binary.Varint(f.rest)
	if length <= 0 {
		f.fail()
		return 0
	}
	f.rest = f.rest[length:]
	return n
}

// between reads a number that must be in a range, ends included.
func (f *fields) between(least, most int64) int64 {
	n := f.number()
	if n < least || n > most {
		f.fail()
		return 0
	}
	return n
}

// bytes returns a part of the buffer, not a copy.
func (f *fields) bytes() []byte {
	length := f.number()
	if length < 0 || length > int64(len(f.rest)) {
		f.fail()
		return nil
	}
	field := f.rest[:length]
	f.rest = f.rest[length:]
	return field
}

func (f *fields) alarm() Alarm {
	alarm := Alarm{Member: unsigned(f.number()), Type: alarmTypes[f.between(1, 2)], Disk: f.between(0, 1) == 1}
	if !alarm.valid() {
		f.fail()
	}
	return alarm
}
