package mvcc

import (
	"encoding/binary"
	"fmt"
	"math"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"
)

// kind is the first byte of a command. A kind never changes its layout or its meaning: a new one is added.
type kind byte

const (
	kindPut kind = iota + 1
	kindDelete
	kindTxn
	kindCompact
	kindGrant
	kindRevoke
	kindExpire
	kindRaise
	kindDisarm
	kindAdvance
	kindBarrier
)

// maxCommandBytes bounds a command, and so a key with its value.
const maxCommandBytes = 2 << 20

// The bits of a put's flags.
const (
	flagPrevious = 1 << iota
	flagIgnoreValue
	flagIgnoreLease
	allFlags = 1<<iota - 1
)

func newCommand(k kind, room int, numbers ...int64) []byte {
	return appendNumbers(append(make([]byte, 0, 1+(len(numbers)+2)*binary.MaxVarintLen64+room), byte(k)), numbers...)
}

// PutCommand encodes a put. The quota travels with it, so that members agree whatever their own settings.
func PutCommand(r *pb.PutRequest, quota int64) []byte {
	flags := bit(r.PrevKv)*flagPrevious | bit(r.IgnoreValue)*flagIgnoreValue | bit(r.IgnoreLease)*flagIgnoreLease
	return appendBytes(appendBytes(newCommand(kindPut, len(r.Key)+len(r.Value), quota, flags, r.Lease), r.Key), r.Value)
}

// DeleteCommand encodes the deletion of a range.
func DeleteCommand(r *pb.DeleteRangeRequest) []byte {
	return appendBytes(appendBytes(newCommand(kindDelete, len(r.Key)+len(r.RangeEnd), bit(r.PrevKv)), r.Key), r.RangeEnd)
}

// TxnCommand encodes a transaction.
func TxnCommand(r *pb.TxnRequest, quota int64) ([]byte, error) {
	return proto.MarshalOptions{}.MarshalAppend(newCommand(kindTxn, 0, quota), r)
}

// CompactCommand encodes a compaction.
func CompactCommand(revision int64) []byte { return newCommand(kindCompact, 0, revision) }

// GrantCommand encodes the grant of a lease with an ID other than zero, for 1 to [MaxLeaseTTL] seconds.
func GrantCommand(id, ttl, quota int64) []byte { return newCommand(kindGrant, 0, quota, id, ttl) }

// RevokeCommand encodes the revocation of a lease.
func RevokeCommand(id int64) []byte { return newCommand(kindRevoke, 0, id) }

// ExpireCommand encodes the expiry of leases, by their serials. It does nothing unless it is applied in the
// given term, since a later leader may have kept the leases alive.
func ExpireCommand(term uint64, serials []int64) []byte {
	return appendNumbers(newCommand(kindExpire, 0, signed(term)), serials...)
}

// RaiseCommand encodes the raising of a NOSPACE or CORRUPT alarm.
func RaiseCommand(alarm Alarm) []byte { return appendAlarm(newCommand(kindRaise, 0), alarm) }

// DisarmCommand encodes the end of an alarm: if alarm.Disk is set, only of one that stands for a disk.
func DisarmCommand(alarm Alarm) []byte { return appendAlarm(newCommand(kindDisarm, 0), alarm) }

// AdvanceCommand encodes [Store.Advance].
func AdvanceCommand() []byte { return []byte{byte(kindAdvance)} }

// BarrierCommand encodes a command that changes nothing. Once it is applied, so is all before it in the log.
func BarrierCommand() []byte { return []byte{byte(kindBarrier)} }

// command is a decoded command. Its kind decides which fields are set.
type command struct {
	kind  kind
	quota int64
	// The byte strings of put and deletion are parts of the encoded command.
	key, value, end []byte
	flags           int64
	txn             *pb.TxnRequest
	revision        int64
	lease, ttl      int64
	term            uint64
	serials         []int64
	alarm           Alarm
}

// CheckCommand returns an error that wraps [ErrDamaged] or [ErrNewerFormat] if applying a command would be fatal.
func CheckCommand(data []byte) error {
	return new(command).decode(data)
}

func (c *command) decode(data []byte) error {
	if len(data) == 0 || data[0] == 0 || len(data) > maxCommandBytes {
		return damaged("not a command")
	}
	c.kind = kind(data[0])
	f := fields{rest: data[1:]}
	switch c.kind {
	case kindPut:
		c.quota, c.flags, c.lease, c.key, c.value = f.number(), f.between(0, allFlags), f.number(), f.bytes(), f.bytes()
		f.bad = f.bad || len(c.key) == 0
	case kindDelete:
		c.flags, c.key, c.end = f.between(0, flagPrevious), f.bytes(), f.bytes()
	case kindTxn:
		c.quota, c.txn = f.number(), &pb.TxnRequest{}
		err := proto.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(f.rest, c.txn)
		f.rest, f.bad = nil, f.bad || err != nil || !wellFormed(c.txn)
	case kindCompact:
		c.revision = f.number()
	case kindGrant:
		c.quota, c.lease, c.ttl = f.number(), f.number(), f.between(1, MaxLeaseTTL)
		f.bad = f.bad || c.lease == 0
	case kindRevoke:
		c.lease = f.number()
	case kindExpire:
		for c.term = unsigned(f.number()); len(f.rest) > 0; {
			c.serials = append(c.serials, f.between(1, math.MaxInt64))
		}
	case kindRaise, kindDisarm:
		c.alarm = f.alarm()
	case kindAdvance, kindBarrier:
	default:
		return fmt.Errorf("%w: command of kind %d", ErrNewerFormat, c.kind)
	}
	if f.bad || len(f.rest) > 0 {
		return fmt.Errorf("%w: malformed command of kind %d", ErrDamaged, c.kind)
	}
	return nil
}

// wellFormed reports whether every operation of a transaction is of a known type, and every put has a key.
func wellFormed(request *pb.TxnRequest) bool {
	for _, ops := range [][]*pb.RequestOp{request.Success, request.Failure} {
		for _, op := range ops {
			put, nested := op.GetRequestPut(), op.GetRequestTxn()
			if op.Request == nil || put != nil && len(put.Key) == 0 || nested != nil && !wellFormed(nested) {
				return false
			}
		}
	}
	return true
}
