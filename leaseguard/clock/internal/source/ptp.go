package source

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"strings"
	"time"
)

const (
	// ptpPatience is the age at which the last Sync counts as lost: five at the slowest usual rate.
	ptpPatience = 10 * time.Second
	ptpMaxPorts = 64
)

// PTP asks ptp4l, at the first of Sockets that exists.
type PTP struct {
	Sockets []string
	Domain  uint8
}

// portClock is a reading of the clock that stamps a port's packets: the system's, or a network card's.
type portClock struct {
	now, system time.Time
	// delay is how far apart the two may have been read.
	delay time.Duration
}

// Sample assembles a bound from ptp4l's data sets, since ptp4l publishes none.
func (p PTP) Sample(ctx context.Context) (Sample, error) {
	conn, err := p.dial()
	if err != nil {
		return Sample{}, unreachable(strings.Join(p.Sockets, " or "), err, "run ptp4l with a socket that this user may write to")
	}
	defer conn.Close()
	state, err := p.ask(ctx, conn)
	if err != nil {
		return Sample{}, unreachable(conn.RemoteAddr().String(), err, fmt.Sprintf("check that ptp4l runs in domain %d", p.Domain))
	}
	now := time.Now()
	clock := portClock{now: now, system: now}
	if state.hardware {
		if clock, err = readCardClock(state.device); err != nil {
			return Sample{}, fmt.Errorf("cannot read the hardware clock of %q (%w); allow access to its /dev/ptp device", state.device, Cause(err))
		}
	}
	return state.sample(clock)
}

func (p PTP) dial() (conn net.Conn, err error) {
	for _, socket := range p.Sockets {
		if conn, err = dialDatagram(socket); !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return conn, err
}

func (p PTP) ask(ctx context.Context, conn net.Conn) (ptpState, error) {
	var state ptpState
	var sequence uint16
	get := func(set dataSet, port uint16) error {
		sequence++
		var reply []byte
		err := exchange(ctx, conn, encodeGet(set, p.Domain, port, sequence), func(datagram []byte) bool {
			reply = datagram
			return len(reply) >= ptpTargetOffset && binary.BigEndian.Uint16(reply[ptpSequenceOffset:]) == sequence
		})
		if err != nil {
			return err
		}
		data, err := decodeResponse(reply, set)
		if err == nil {
			state.absorb(set, data)
		}
		return err
	}
	for _, set := range []dataSet{defaultDataSet, parentDataSet, timePropertiesDataSet, currentDataSet, timeStatus} {
		if err := get(set, allPorts); err != nil {
			return ptpState{}, err
		}
	}
	for port := uint16(1); port <= min(state.ports, ptpMaxPorts) && !state.following; port++ {
		if err := get(portProperties, port); err != nil {
			return ptpState{}, err
		}
	}
	return state, nil
}

func (s ptpState) sample(clock portClock) (Sample, error) {
	accuracy, known := grandmasterAccuracy(s.accuracy)
	age := clock.now.Sub(time.Unix(0, s.ingress))
	switch {
	case !s.grandmasterPresent || !s.following:
		return Sample{}, errors.New("ptp4l follows no grandmaster; check the grandmaster and the network")
	case !known:
		return Sample{}, errors.New("the grandmaster does not state its accuracy; set its clockAccuracy")
	case s.ingress == 0 || age < 0 || age >= ptpPatience:
		return Sample{}, errors.New("ptp4l has had no recent Sync message; check the grandmaster and the network")
	case s.pathDelay == 0:
		return Sample{}, errors.New("ptp4l has not yet measured the path delay; wait for it")
	case s.atomicTimescale && !s.utcOffsetValid:
		return Sample{}, errors.New("the grandmaster does not vouch for its UTC offset; set its currentUtcOffsetValid")
	}
	gap := clock.now.Sub(clock.system).Seconds()
	if s.hardware && s.atomicTimescale {
		gap -= float64(s.utcOffset) // With software timestamps, ptp4l has already allowed for it.
	}
	return checked(Sample{
		Bound: seconds(float64(s.offset)/1e9) + seconds(float64(s.pathDelay)/1e9) + accuracy +
			Grow(oscillatorDrift, age) + seconds(gap) + clock.delay,
		Drift:       oscillatorDrift,
		ValidFor:    ptpPatience - age,
		Measurement: s.ingress,
	})
}

// grandmasterAccuracy decodes clockAccuracy, which runs 1 ps, 2.5 ps, 10 ps, 25 ps and so on to 1 s,
// and then 10 s.
func grandmasterAccuracy(code uint8) (time.Duration, bool) {
	const picosecond, second, tenSeconds = 0x17, 0x2F, 0x30
	switch {
	case code == tenSeconds:
		return 10 * time.Second, true
	case code < picosecond || code > second:
		return 0, false
	}
	steps := int(code - picosecond)
	picoseconds := math.Pow10(steps/2) * (1 + 1.5*float64(steps%2))
	return time.Duration(math.Ceil(picoseconds / 1000)), true
}
