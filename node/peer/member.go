package peer

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/hashicorp/raft"
)

// Member is whom to dial, and where.
type Member struct {
	ID      uint64
	Address string
}

// ServerID is a member ID as Raft knows it.
func ServerID(id uint64) raft.ServerID { return raft.ServerID(fmt.Sprintf("%016x", id)) }

// ID is the inverse of [ServerID]. It is 0 for the empty ID.
func ID(server raft.ServerID) uint64 {
	id, _ := strconv.ParseUint(string(server), 16, 64)
	return id
}

// Server is the member as a Raft voter. Its address there holds its ID too,
// because an address is all that Raft passes to a dialler.
func (m Member) Server() raft.Server {
	return raft.Server{ID: ServerID(m.ID), Address: raft.ServerAddress(string(ServerID(m.ID)) + "@" + m.Address)}
}

// MemberAt is the inverse of [Member.Server].
func MemberAt(address raft.ServerAddress) Member {
	id, host, _ := strings.Cut(string(address), "@")
	return Member{ID: ID(raft.ServerID(id)), Address: host}
}
