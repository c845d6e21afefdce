package flease

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/leaseguard/leaseguard/leaseguard/clock"
)

var errOutbid = errors.New("outbid")

// attempt is one try at a request under one ballot: a read from a majority, then a write to one.
// It does no I/O. Its driver sends message to every voter and feeds it the replies.
type attempt struct {
	member  *Member
	request Request
	voters  []string
	began   clock.Interval
	message Message

	verdicts map[string]Verdict // for the current message
	found    Reply              // the read's most recently written value so far

	// These are set when it is finished.
	result Result
	err    error
	rival  Ballot
}

// progress tells the driver of an attempt what to do next.
type progress uint8

const (
	keepListening progress = iota
	sendAgain
	finished
)

// begin starts an attempt whose ballot beats rival and every other that this member knows of.
func (m *Member) begin(request Request, rival Ballot) (*attempt, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now, err := m.observe()
	if err != nil {
		return nil, err
	}
	if width := now.Latest.Sub(now.Earliest); request.grants() && request.TTL <= width {
		return nil, fmt.Errorf("%w: a lease of %v is no longer than this member's uncertainty of %v", ErrClock, request.TTL, width)
	}
	if len(m.membership.voters) == 0 {
		return nil, fmt.Errorf("%w: this member is in no cluster", ErrNoQuorum)
	}
	if r := m.registers[request.Name]; r != nil && r.promised.compare(rival) > 0 {
		rival = r.promised
	}
	ballot := Ballot{Slot: max(m.config.Limits.slot(now.Earliest), m.newest, rival.Slot), Lot: m.lot(), Proposer: m.config.ID}
	if ballot.Slot == rival.Slot {
		ballot.Round = rival.Round + 1
	}
	return &attempt{
		member: m, request: request, voters: m.membership.voters, began: now, verdicts: map[string]Verdict{},
		message: Message{Membership: m.membership.digest, Name: request.Name, Ballot: ballot, Sent: now.Earliest},
	}, nil
}

// receive takes a voter's reply to the read, or to the write.
func (a *attempt) receive(from string, write bool, reply Reply) progress {
	if write != a.message.Write {
		return keepListening
	}
	now, err := a.member.now()
	if err != nil {
		return a.fail(err)
	}
	if reply.Sent.After(now.Latest) {
		reply.Verdict = ClocksDisagree
	}
	a.verdicts[from] = reply.Verdict
	if reply.Verdict == Outbid {
		a.rival = reply.Ballot
		return a.fail(errOutbid)
	}
	if reply.Verdict == Accepted && reply.Ballot.compare(a.found.Ballot) > 0 {
		a.found = reply
	}
	majority, accepted := len(a.voters)/2+1, a.count(Accepted)
	switch {
	case len(a.verdicts)-accepted > len(a.voters)-majority:
		return a.fail(a.refusal())
	case accepted < majority:
		return keepListening
	case write:
		return finished
	}
	a.startWrite(now)
	return sendAgain
}

// startWrite writes even a lease that it leaves unchanged: the read may have found it on a minority.
func (a *attempt) startWrite(now clock.Interval) {
	next, granted := decide(a.request, a.found.Lease, a.began, now)
	if granted || !next.over(now) {
		a.result = Result{Granted: granted, Lease: next}
	}
	a.message.Write, a.message.Lease, a.message.Sent = true, next, now.Earliest
	clear(a.verdicts)
}

func (a *attempt) count(wanted Verdict) (n int) {
	for _, verdict := range a.verdicts {
		if verdict == wanted {
			n++
		}
	}
	return n
}

func (a *attempt) fail(err error) progress {
	a.result, a.err = Result{}, err
	return finished
}

func (a *attempt) refusal() error {
	var reasons []string
	for voter, verdict := range a.verdicts {
		if verdict != Accepted {
			reasons = append(reasons, fmt.Sprintf("member %s %v", voter, verdict))
		}
	}
	slices.Sort(reasons)
	kind := ErrNoQuorum
	if a.count(Full) > 0 {
		kind = ErrFull
	} else if a.count(NoClock)+a.count(ClocksDisagree) == len(reasons) {
		kind = ErrClock
	}
	return fmt.Errorf("%w: %s", kind, strings.Join(reasons, "; "))
}
