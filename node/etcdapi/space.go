package etcdapi

import (
	"context"
	"errors"
	"slices"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/leaseguard/leaseguard/internal/wait"
	"github.com/leaseguard/leaseguard/node/mvcc"
)

// compactionPatience is how long a write that does not fit waits for automatic compaction to make room.
const compactionPatience = 2 * time.Second

// grow proposes a command that adds data. If it does not fit the quota, it raises the NOSPACE alarm.
func (s *Server) grow(c *call, command []byte) (mvcc.Result, error) {
	if err := s.checkSpace(c); err != nil {
		return mvcc.Result{}, err
	}
	for {
		compacted := c.Visible().Compacted()
		result, err := c.propose(command)
		if !errors.Is(err, mvcc.ErrOverQuota) {
			return result, err
		}
		if !s.awaitCompaction(c, compacted, int64(len(command))) {
			break
		}
	}
	s.config.Logger.Warn("the store is full: raising the NOSPACE alarm", "size", c.Visible().Size(), "quota", s.config.Quota)
	alarm := mvcc.Alarm{Member: s.config.Member.Identity().Member, Type: pb.AlarmType_NOSPACE}
	if _, err := c.propose(mvcc.RaiseCommand(alarm)); err != nil {
		s.config.Logger.Warn("cannot raise the NOSPACE alarm", "error", err)
	}
	return mvcc.Result{}, rpctypes.ErrGRPCNoSpace
}

// checkSpace keeps writes that an alarm would refuse out of the log, which may be short of space itself.
func (s *Server) checkSpace(c *call) error {
	if s.diskFull.Load() {
		return rpctypes.ErrGRPCNoSpace
	}
	if !c.Visible().Alarmed(pb.AlarmType_NOSPACE) {
		return nil
	}
	// The alarm may just have been disarmed through another member.
	state, err := c.Read(c, alarmsDiffer)
	if err == nil && state.Alarmed(pb.AlarmType_NOSPACE) {
		return rpctypes.ErrGRPCNoSpace
	}
	return err
}

func alarmsDiffer(released, end *mvcc.State) bool {
	return !slices.Equal(released.Alarms(), end.Alarms())
}

// awaitCompaction holds a write back when a burst has filled the quota with history faster than it is
// compacted. It reports whether a compaction came after the given one.
func (s *Server) awaitCompaction(c *call, compacted, needed int64) bool {
	for start := time.Now(); ; {
		state := c.Visible()
		if state.Compacted() != compacted {
			return true
		}
		expected := s.config.Retention > 0 && state.HistorySize() >= needed && compacted < state.Revision()-1
		if !expected || time.Since(start) > compactionPatience || !wait.Sleep(c, tick/4) {
			return c.Err() != nil // Then the next proposal reports the time-out, and no alarm is raised.
		}
	}
}

// diskTask keeps this member's disk alarm in step with its disk.
// On the leader it also ends the disk alarms of members that have left, which cannot do so themselves.
func (s *Server) diskTask(current *session) func(context.Context) {
	return func(ctx context.Context) {
		own := mvcc.Alarm{Member: s.config.Member.Identity().Member, Type: pb.AlarmType_NOSPACE, Disk: true}
		alarms, full := current.Visible().Alarms(), s.diskFull.Load()
		if full && !slices.Contains(alarms, own) {
			s.maintain(ctx, current, "raise the disk alarm", mvcc.RaiseCommand(own))
		}
		term, _ := current.Cleared()
		for _, alarm := range alarms {
			if alarm == own && !full || alarm.Disk && term != 0 && s.member(alarm.Member) == nil {
				s.maintain(ctx, current, "end a disk alarm", mvcc.DisarmCommand(alarm))
			}
		}
	}
}

// maintain proposes a command for a background task, which will try again if it must.
func (s *Server) maintain(ctx context.Context, current *session, what string, command []byte) bool {
	result, err := current.Propose(ctx, command)
	if err = errors.Join(err, result.Err); err != nil {
		s.config.Logger.Debug("background work failed", "work", what, "error", err)
	}
	return err == nil
}
