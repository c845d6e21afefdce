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

	"github.com/leaseguard/leaseguard/internal/endpoint"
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

// Founder is one entry of --initial-cluster.
type Founder struct {
	Name, Address string
}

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

// ParseInitialCluster reads NAME=HOST:PORT,NAME=HOST:PORT.
func ParseInitialCluster(text string) ([]Founder, error) {
	var founders []Founder
	for item := range strings.SplitSeq(text, ",") {
		if item = strings.TrimSpace(item); item == "" {
			continue
		}
		name, address, ok := strings.Cut(item, "=")
		if !ok {
			return nil, fmt.Errorf("--initial-cluster: %q is not NAME=HOST:PORT", item)
		}
		founders = append(founders, Founder{Name: strings.TrimSpace(name), Address: address})
	}
	return founders, nil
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
		c.completeFounders(), c.completeAddresses(), c.checkSecurity(), c.checkFlease(), c.checkExperiment(),
	)
}

func within(flag string, value, least, most time.Duration) error {
	if value < least || value > most {
		return fmt.Errorf("%s is %v, and must be from %v to %v", flag, value, least, most)
	}
	return nil
}

func (c *Config) completeFounders() (err error) {
	if len(c.InitialCluster) > maxMembers {
		return fmt.Errorf("--initial-cluster has %d members, and the limit is %d", len(c.InitialCluster), maxMembers)
	}
	c.InitialCluster = slices.Clone(c.InitialCluster)
	own := ""
	for i := range c.InitialCluster {
		f := &c.InitialCluster[i]
		if f.Address, err = endpoint.Parse(f.Address); err != nil {
			return fmt.Errorf("--initial-cluster: %w", err)
		}
		if slices.ContainsFunc(c.InitialCluster[:i], func(other Founder) bool { return other.Name == f.Name || other.Address == f.Address }) {
			return fmt.Errorf("--initial-cluster: %s=%s repeats a name or an address", f.Name, f.Address)
		}
		if f.Name == c.Name {
			own = f.Address
		}
	}
	if len(c.InitialCluster) == 0 {
		return nil
	}
	if own == "" {
		return fmt.Errorf("--initial-cluster has no entry for --name %s", c.Name)
	}
	if given, _ := endpoint.Parse(c.AdvertisePeer); c.AdvertisePeer != "" && given != own {
		return fmt.Errorf("--advertise-peer is %s, but --initial-cluster gives %s", c.AdvertisePeer, own)
	}
	c.AdvertisePeer = own
	return nil
}

func (c *Config) completeAddresses() (err error) {
	for _, a := range []struct {
		flag, fallback string
		value          *string
		parse          func(string) (string, error)
	}{
		{"--listen-client", "127.0.0.1:2379", &c.ListenClient, endpoint.ParseListen},
		{"--listen-peer", "127.0.0.1:2380", &c.ListenPeer, endpoint.ParseListen},
		{"--listen-http", "127.0.0.1:2381", &c.ListenHTTP, endpoint.ParseListen},
		{"--advertise-client", "", &c.AdvertiseClient, endpoint.Parse},
		{"--advertise-peer", "", &c.AdvertisePeer, endpoint.Parse},
	} {
		if *a.value = cmp.Or(*a.value, a.fallback); *a.value == "" {
			continue
		}
		if *a.value, err = a.parse(*a.value); err != nil {
			return fmt.Errorf("%s: %w", a.flag, err)
		}
	}
	return nil
}

func (c *Config) checkSecurity() error {
	given := len(slices.DeleteFunc([]string{c.CertFile, c.KeyFile, c.CAFile}, func(file string) bool { return file == "" }))
	switch {
	case given == 3 && c.Insecure:
		return errors.New("--insecure contradicts --cert-file")
	case given != 0 && given != 3:
		return errors.New("TLS needs all of --cert-file, --key-file and --ca-file")
	case given == 0 && !c.Insecure && (!endpoint.Loopback(c.ListenClient) || !endpoint.Loopback(c.ListenPeer)):
		return errors.New("--listen-client or --listen-peer is off loopback: give --cert-file, --key-file and --ca-file, or allow plain text with --insecure")
	}
	return nil
}

// completeAdvertised derives what is not given from where the member really listens.
func (c *Config) completeAdvertised(client, peer net.Addr) (err error) {
	if c.AdvertisePeer == "" {
		if c.AdvertisePeer, err = endpoint.Parse(peer.String()); err != nil {
			return errors.New("--listen-peer names no particular host, so --advertise-peer or --initial-cluster is required")
		}
	}
	if c.AdvertiseClient == "" {
		if c.AdvertiseClient, err = endpoint.Parse(client.String()); err != nil {
			host, _, _ := net.SplitHostPort(c.AdvertisePeer)
			_, port, _ := net.SplitHostPort(client.String())
			c.AdvertiseClient = net.JoinHostPort(host, port)
		}
	}
	return nil
}

func (c *Config) url(address string) string {
	if c.CertFile != "" {
		return "https://" + address
	}
	return "http://" + address
}
