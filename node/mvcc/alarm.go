package mvcc

import (
	"errors"
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const maxAlarms = 256

// ErrOverQuota refuses a write that does not fit the quota in its command. It raises no alarm by itself.
var ErrOverQuota = errors.New("the write does not fit the quota")

var errTooManyAlarms = status.Errorf(codes.ResourceExhausted, "leaseguard: %d alarms are raised already", maxAlarms)

// Alarm is a raised alarm. NOSPACE refuses puts and grants; CORRUPT refuses every change to keys and leases.
type Alarm struct {
	Member uint64
	Type   pb.AlarmType
	// Disk marks a NOSPACE alarm that stands for the member's disk, and ends when that has room again.
	Disk bool
}

func (a Alarm) valid() bool {
	return a.Type == pb.AlarmType_NOSPACE || a.Type == pb.AlarmType_CORRUPT && !a.Disk
}

// Alarms returns the raised alarms, oldest first.
func (s *State) Alarms() []Alarm { return slices.Clone(s.alarms) }

// Alarmed reports whether any member has an alarm of the given type.
func (s *State) Alarmed(kind pb.AlarmType) bool {
	return slices.ContainsFunc(s.alarms, func(a Alarm) bool { return a.Type == kind })
}

// admit decides on a change to keys or leases that adds cost to Size.
func (s *State) admit(cost, quota int64) error {
	switch {
	case s.Alarmed(pb.AlarmType_CORRUPT):
		return rpctypes.ErrGRPCCorrupt
	case cost == 0:
		return nil
	case s.Alarmed(pb.AlarmType_NOSPACE):
		return rpctypes.ErrGRPCNoSpace
	case s.Size()+cost > quota:
		return ErrOverQuota
	}
	return nil
}

func (s *Store) raise(alarm Alarm) error {
	if slices.Contains(s.head.alarms, alarm) {
		return nil
	}
	if len(s.head.alarms) == maxAlarms {
		return errTooManyAlarms
	}
	s.head.alarms = append(s.head.Alarms(), alarm)
	return nil
}

// disarm ends an alarm, and reports whether it was raised. Unless alarm.Disk is set, its cause does not matter.
func (s *Store) disarm(alarm Alarm) bool {
	before := len(s.head.alarms)
	s.head.alarms = slices.DeleteFunc(s.head.Alarms(), func(a Alarm) bool {
		return a.Member == alarm.Member && a.Type == alarm.Type && (a.Disk || !alarm.Disk)
	})
	return len(s.head.alarms) < before
}

// alarmTypes maps the numbers in commands and snapshots, which are etcd's, to types.
var alarmTypes = [...]pb.AlarmType{pb.AlarmType_NONE, pb.AlarmType_NOSPACE, pb.AlarmType_CORRUPT}
