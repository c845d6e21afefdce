package source

import (
	"encoding/binary"
	"testing"
	"time"
)

func TestPTPBound(t *testing.T) {
	const (
		// The offset, the path delay, an accuracy of 100 µs, and a second of drift.
		base = (20 + 30 + 100 + 50) * time.Microsecond
		tai  = 37 * time.Second
	)
	hardware := func(s *ptpState, c *portClock) {
		s.hardware, s.atomicTimescale, s.utcOffsetValid, s.utcOffset = true, true, true, 37
		s.ingress += int64(tai)
		c.now, c.delay = c.now.Add(tai), 5*time.Microsecond
	}
	for name, c := range map[string]struct {
		change func(*ptpState, *portClock)
		want   outcome
	}{
		"software": {func(*ptpState, *portClock) {}, outcome{bound: base}},
		"software, atomic time": {
			func(s *ptpState, _ *portClock) { s.atomicTimescale, s.utcOffsetValid, s.utcOffset = true, true, 37 }, outcome{bound: base},
		},
		"hardware": {hardware, outcome{bound: base + 5*time.Microsecond}},
		"hardware, and the system clock does not follow": {
			func(s *ptpState, c *portClock) { hardware(s, c); c.system = c.system.Add(time.Second) },
			outcome{bound: base + 5*time.Microsecond + time.Second},
		},
		"doubtful UTC offset": {func(s *ptpState, c *portClock) { hardware(s, c); s.utcOffsetValid = false }, outcome{reason: "UTC offset"}},
		"no grandmaster":      {func(s *ptpState, _ *portClock) { s.grandmasterPresent = false }, outcome{reason: "no grandmaster"}},
		"no port follows":     {func(s *ptpState, _ *portClock) { s.following = false }, outcome{reason: "no grandmaster"}},
		"unknown accuracy":    {func(s *ptpState, _ *portClock) { s.accuracy = 0xFE }, outcome{reason: "accuracy"}},
		"no path delay":       {func(s *ptpState, _ *portClock) { s.pathDelay = 0 }, outcome{reason: "path delay"}},
		"no Sync":             {func(s *ptpState, _ *portClock) { s.ingress = 0 }, outcome{reason: "no recent Sync"}},
		"old Sync":            {func(s *ptpState, _ *portClock) { s.ingress -= 9e9 }, outcome{reason: "no recent Sync"}},
		"future Sync":         {func(s *ptpState, _ *portClock) { s.ingress += 2e9 }, outcome{reason: "no recent Sync"}},
	} {
		t.Run(name, func(t *testing.T) {
			state := ptpState{
				offset: -20_000, pathDelay: 30_000, accuracy: 0x27, ingress: testNow.Add(-time.Second).UnixNano(),
				grandmasterPresent: true, following: true,
			}
			clock := portClock{now: testNow, system: testNow}
			c.change(&state, &clock)
			got, err := state.sample(clock)
			c.want.check(t, got, err)
		})
	}
}

func TestGrandmasterAccuracy(t *testing.T) {
	for code, want := range map[uint8]time.Duration{
		0x16: 0, 0x17: 1, 0x20: 25, 0x21: 100, 0x23: time.Microsecond, 0x24: 2500, 0x29: time.Millisecond,
		0x2E: 250 * time.Millisecond, 0x2F: time.Second, 0x30: 10 * time.Second, 0x31: 0, 0xFE: 0,
	} {
		if got, known := grandmasterAccuracy(code); got != want || known != (want != 0) {
			t.Errorf("accuracy %#x is %v, %v, want %v", code, got, known, want)
		}
	}
}

func response(set dataSet, data []byte) []byte {
	message := append(encodeGet(set, 0, allPorts, 1), data...)
	message[ptpActionOffset] = ptpResponse
	binary.BigEndian.PutUint16(message[ptpTLVOffset+2:], uint16(2+len(data)))
	return message
}

// The tests against ptp4l cannot reach these fields, which need a network card with a clock.
func TestHardwareDataSets(t *testing.T) {
	var got ptpState
	for set, data := range map[dataSet][]byte{
		timePropertiesDataSet: {0, 37, 0x0C, 0x20},
		portProperties:        append(make([]byte, 10), 9, 1, 4, 'e', 't', 'h', '0', 0),
	} {
		data, err := decodeResponse(response(set, data), set)
		if err != nil {
			t.Fatal(err)
		}
		got.absorb(set, data)
	}
	want := ptpState{utcOffset: 37, utcOffsetValid: true, atomicTimescale: true, following: true, hardware: true, device: "eth0"}
	if got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func FuzzManagementResponse(f *testing.F) {
	for set, size := range dataSetSizes {
		f.Add(response(set, make([]byte, size)))
		f.Add(response(set, make([]byte, size-1)))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		state := ptpState{pathDelay: 1, accuracy: 0x27, ingress: testNow.UnixNano(), grandmasterPresent: true, following: true}
		for set := range dataSetSizes {
			if data, err := decodeResponse(message, set); err == nil {
				state.absorb(set, data)
			}
		}
		got, err := state.sample(portClock{now: testNow, system: testNow})
		checkSound(t, got, err)
	})
}
