package source

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"time"
)

// The parts of chronyd's command protocol that the tracking report needs. All of it is big-endian.
const (
	chronyVersion         = 6
	chronyRequest         = 1
	chronyReply           = 2
	chronyTrackingCommand = 33
	chronyTrackingReply   = 5
	chronyHeaderSize      = 28
	chronyTrackingSize    = 104 // chronyd ignores a request that is shorter than its reply

	chronyUnsynchronized = 3
	chronyLocalReference = 0x7F7F0101
	chronyNoHighSeconds  = 0x7FFFFFFF
)

// A reference counts as lost after chronyMissedUpdates. The floor covers the very first update, whose
// interval is zero, and polls so rapid that a short stall would miss eight.
const (
	chronyMissedUpdates = 8
	chronyMinPatience   = 2 * time.Second
)

// Chrony asks the chronyd whose command port is at Address.
type Chrony struct {
	Address string
}

// Sample derives a bound from chronyd's tracking report.
func (c Chrony) Sample(ctx context.Context) (Sample, error) {
	reply, err := c.ask(ctx)
	if err != nil {
		return Sample{}, unreachable(c.Address, err, "run chronyd with its command port open on loopback")
	}
	report, err := decodeTracking(reply)
	if err != nil {
		return Sample{}, err
	}
	return report.sample(time.Now())
}

func (c Chrony) ask(ctx context.Context) (reply []byte, err error) {
	conn, err := new(net.Dialer).DialContext(ctx, "udp", c.Address)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	if remote, ok := conn.RemoteAddr().(*net.UDPAddr); !ok || !remote.IP.IsLoopback() {
		return nil, errors.New("not a loopback address, so it may describe another host's clock")
	}
	sequence := rand.Uint32()
	request := make([]byte, chronyTrackingSize)
	request[0], request[1] = chronyVersion, chronyRequest
	binary.BigEndian.PutUint16(request[4:], chronyTrackingCommand)
	binary.BigEndian.PutUint32(request[8:], sequence)
	err = exchange(ctx, conn, request, func(datagram []byte) bool {
		reply = datagram
		return len(reply) >= chronyHeaderSize && binary.BigEndian.Uint32(reply[16:]) == sequence
	})
	return reply, err
}

// tracking is what `chronyc tracking` prints. Frequencies are in ppm, and the rest in seconds.
type tracking struct {
	reference                  uint32
	leap                       uint16
	updated                    time.Time
	correction, residual, skew float64
	rootDelay, rootDispersion  float64
	updateInterval             float64
}

func decodeTracking(reply []byte) (tracking, error) {
	order := binary.BigEndian
	if len(reply) < chronyHeaderSize || reply[0] != chronyVersion || reply[1] != chronyReply {
		return tracking{}, errors.New("the reply is not in version 6 of chrony's protocol; check the address")
	}
	if status := order.Uint16(reply[8:]); status != 0 {
		return tracking{}, fmt.Errorf("chronyd refused the tracking command with status %d; check cmdallow and opencommands", status)
	}
	if len(reply) < chronyTrackingSize || order.Uint16(reply[6:]) != chronyTrackingReply {
		return tracking{}, errors.New("the reply is not a tracking report; check the address")
	}
	body := reply[chronyHeaderSize:]
	high := int64(order.Uint32(body[28:]))
	if high == chronyNoHighSeconds {
		high = 0
	}
	return tracking{
		reference:      order.Uint32(body),
		leap:           order.Uint16(body[26:]),
		updated:        time.Unix(high<<32|int64(order.Uint32(body[32:])), int64(order.Uint32(body[36:]))),
		correction:     chronyFloat(body[40:]),
		residual:       chronyFloat(body[56:]),
		skew:           chronyFloat(body[60:]),
		rootDelay:      chronyFloat(body[64:]),
		rootDispersion: chronyFloat(body[68:]),
		updateInterval: chronyFloat(body[72:]),
	}, nil
}

// chronyFloat decodes a signed 7-bit exponent followed by a signed 25-bit coefficient.
func chronyFloat(b []byte) float64 {
	bits := int32(binary.BigEndian.Uint32(b))
	return math.Ldexp(float64(bits<<7>>7), int(bits>>25)-25)
}

func (t tracking) sample(now time.Time) (Sample, error) {
	patience := max(seconds(chronyMissedUpdates*t.updateInterval), chronyMinPatience)
	// chronyd dates its updates by the corrected clock.
	age := now.Add(time.Duration(math.Copysign(float64(seconds(t.correction)), t.correction))).Sub(t.updated)
	switch {
	case t.leap == chronyUnsynchronized:
		return Sample{}, errors.New("chronyd is not synchronized; see `chronyc sources` for a reachable server")
	case t.reference == chronyLocalReference:
		return Sample{}, errors.New("chronyd follows its own clock (the `local` directive); give it a server")
	case age >= patience:
		return Sample{}, errors.New("chronyd has missed 8 updates from its reference; see `chronyc sources` for a reachable server")
	case age < -time.Second:
		return Sample{}, errors.New("chronyd's last update lies in the future, so the clock was set back; wait for its next update")
	}
	return checked(Sample{
		Bound:       seconds(t.correction) + seconds(t.rootDispersion) + seconds(t.rootDelay/2),
		Drift:       min(1, oscillatorDrift+(math.Abs(t.skew)+math.Abs(t.residual))/1e6),
		ValidFor:    patience - age,
		Measurement: t.updated.UnixNano(),
	})
}
