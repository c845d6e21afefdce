package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/leaseguard/leaseguard/internal/experiment"
	"github.com/leaseguard/leaseguard/leaseguard/clock"
	"github.com/leaseguard/leaseguard/node/etcdapi"
)

// Defaults and limits.
const (
	DefaultTimeout       = 500 * time.Millisecond
	DefaultMaxClockError = 10 * time.Millisecond
	DefaultSnapshotCount = 100_000

	maxMembers = 15
	minQuota   = 1 << 20
)

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

// Reads is how a leader serves linearizable reads.
type Reads string

// The read modes.
const (
	ReadsLeaseGuard Reads = "leaseguard"
	ReadsQuorum     Reads = "quorum"
)

// ClockMode is what a member does with a bound on its clock's error.
type ClockMode string

// The clock modes.
const (
	ClockAuto    ClockMode = "auto"
	ClockBounded ClockMode = "bounded"
	ClockTimer   ClockMode = "timer"
)

// Config holds the flags of `leaseguard node`, which docs/member.md describes. Zero values mean the defaults.
type Config struct {
	Name, DataDir string
	// InitialCluster is empty for a member that waits to be formed into a cluster, or added to one.
	InitialCluster []Founder

	ListenClient, ListenPeer, ListenHTTP string
	AdvertiseClient, AdvertisePeer       string
	CertFile, KeyFile, CAFile            string
	Insecure                             bool

	Reads                          Reads
	LeaseDuration, ElectionTimeout time.Duration
	ClockMode                      ClockMode
	Clock                          clock.Config
	// NoClockHandoff keeps a leader in the mode ClockBounded from handing off when it loses its bound.
	NoClockHandoff bool

	Flease        bool
	FleaseMaxSkew time.Duration

	Quota, MemoryLimit       int64
	Retention, WatchProgress time.Duration
	SnapshotCount            int64
	ShutdownDelay            time.Duration

	// Experiment is for this module's own measurements. Other modules cannot set it.
	Experiment experiment.Consistency

	Logger *slog.Logger
	Host   Host
}

// Host replaces parts of the machine, for tests that inject faults. Each may be left unset.
type Host struct {
	Timer clock.Timer
	// Clock replaces the sources of Config.Clock.
	Clock   clock.Bounded
	Dial    func(ctx context.Context, peerAddress string) (net.Conn, error)
	WrapLog func(raft.LogStore) raft.LogStore
	// Space returns the free bytes and the size of the data directory's disk.
	Space func() (free, total int64, err error)
}

// complete fills in the defaults, and names the flag of whatever is wrong.
func (c *Config) complete() error {
	c.Reads = Reads(strings.ToLower(strings.TrimSpace(string(cmp.Or(c.Reads, ReadsLeaseGuard)))))
	c.ClockMode = ClockMode(strings.ToLower(strings.TrimSpace(string(cmp.Or(c.ClockMode, ClockAuto)))))
	c.LeaseDuration = cmp.Or(c.LeaseDuration, DefaultTimeout)
	c.ElectionTimeout = cmp.Or(c.ElectionTimeout, DefaultTimeout)
	c.Clock.MaxError = cmp.Or(c.Clock.MaxError, DefaultMaxClockError)
	c.Quota = cmp.Or(c.Quota, etcdapi.DefaultQuota(c.MemoryLimit))
	c.SnapshotCount = cmp.Or(c.SnapshotCount, DefaultSnapshotCount)
	c.Logger = cmp.Or(c.Logger, slog.Default()).With("member", c.Name)

	switch {
	case !validName.MatchString(c.Name):
		return fmt.Errorf("--name is %q, and must be 1 to 63 letters, digits, dots, dashes or underscores", c.Name)
	case c.DataDir == "":
		return errors.New("--data-dir is required")
	case c.Reads != ReadsLeaseGuard && c.Reads != ReadsQuorum:
		return fmt.Errorf("--reads is %q, and must be leaseguard or quorum", c.Reads)
	case !slices.Contains([]ClockMode{ClockAuto, ClockBounded, ClockTimer}, c.ClockMode):
		return fmt.Errorf("--clock-mode is %q, and must be auto, bounded or timer", c.ClockMode)
	case c.Quota < minQuota:
		return fmt.Errorf("--quota is %d bytes, and must be at least 1Mi", c.Quota)
	case c.SnapshotCount < 1:
		return fmt.Errorf("--snapshot-count is %d, and must be at least 1", c.SnapshotCount)
	}
	return cmp.Or(
		within("--lease-duration", c.LeaseDuration, 10*time.Millisecond, time.Minute),
		within("--election-timeout", c.ElectionTimeout, 50*time.Millisecond, time.Minute),
		within("--clock-max-error", c.Clock.MaxError, 1, time.Minute),
		within("--shutdown-delay", c.ShutdownDelay, 0, 10*time.Minute),
		within("--watch-progress-interval", cmp.Or(c.WatchProgress, time.Minute), 100*time.Millisecond, 24*time.Hour),
		c.checkSchemes(), c.completeFounders(), c.completeAddresses(), c.checkSecurity(), c.checkFlease(), c.checkExperiment(),
	)
}

func within(flag string, value, least, most time.Duration) error {
	if value < least || value > most {
		return fmt.Errorf("%s is %v, and must be from %v to %v", flag, value, least, most)
	}
	return nil
}

func (c *Config) checkExperiment() error {
	if !c.Experiment.Chosen() {
		return nil
	}
	if c.Reads != ReadsLeaseGuard {
		return errors.New("--experimental-consistency contradicts --reads")
	}
	c.Logger.Warn("--experimental-consistency is for experiments only: reads may be stale if it is inconsistent, or if members differ in it",
		"consistency", c.Experiment.String())
	return nil
}
