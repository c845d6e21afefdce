package realraft

import (
	"encoding/binary"
	"io"

	"github.com/leaseguard/leaseguard/leaseguard"
)

const keys = 8

// state is a list for each key. Lists only grow, so states can share their arrays.
type state struct {
	lists    [keys][]uint64
	revision uint64
	term     uint64 // of the last append
	digest   uint64 // of all appends, in order
}

func (s *state) WriteTo(w io.Writer) (int64, error) {
	var b []byte
	numbers := []uint64{s.revision, s.term, s.digest}
	for _, list := range s.lists {
		numbers = append(numbers, list...)
	}
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	n, err := w.Write(b)
	return int64(n), err
}

// receipt says where an append landed.
type receipt struct {
	value, revision uint64
}

// machine appends each command's value to the list of key value%keys.
type machine struct {
	now      state
	delay    func()
	restored func()
}

func (m *machine) Apply(c leaseguard.Command) (receipt, error) {
	m.delay()
	value := binary.BigEndian.Uint64(c.Data)
	m.now.add(value)
	m.now.revision++
	m.now.term = c.Term
	m.now.digest = m.now.digest*1099511628211 + value
	return receipt{value, m.now.revision}, nil
}

func (s *state) add(value uint64) { s.lists[value%keys] = append(s.lists[value%keys], value) }

func (m *machine) State() *state { return new(m.now) }

func (m *machine) Restore(r io.Reader) error {
	m.delay()
	b, err := io.ReadAll(r)
	if err != nil {
		return err
	}
	numbers := make([]uint64, max(len(b)/8, 3))
	if _, err := binary.Decode(b, binary.BigEndian, numbers); err != nil {
		return err
	}
	m.now = state{revision: numbers[0], term: numbers[1], digest: numbers[2]}
	for _, value := range numbers[3:] {
		m.now.add(value)
	}
	m.restored()
	return nil
}
