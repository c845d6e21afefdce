package source

import (
	"strings"
	"testing"
	"time"
)

var testNow = time.Unix(1_800_000_000, 0)

// outcome is a bound, to within a microsecond, or part of the reason that there is none.
type outcome struct {
	bound  time.Duration
	reason string
}

func (want outcome) check(t *testing.T, got Sample, err error) {
	t.Helper()
	switch {
	case want.reason != "" && (err == nil || !strings.Contains(err.Error(), want.reason)):
		t.Errorf("got %+v, %v, want no bound because %q", got, err, want.reason)
	case want.reason == "" && (err != nil || (got.Bound-want.bound).Abs() > time.Microsecond):
		t.Errorf("got %+v, %v, want a bound of %v", got, err, want.bound)
	}
}

// checkSound holds what the monitor relies on, whatever bytes a daemon sent.
func checkSound(t *testing.T, s Sample, err error) {
	t.Helper()
	if err == nil && !(s.Bound > 0 && s.Bound <= MaxBound && s.Drift >= 0 && s.Drift <= 1 && s.ValidFor > 0) {
		t.Errorf("accepted %+v", s)
	}
}
