package node

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/leaseguard/leaseguard/internal/endpoint"
)

// Founder is one entry of --initial-cluster.
type Founder struct {
	Name, Address string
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
	if len(founders) == 0 && text != "" {
		return nil, errors.New("--initial-cluster names no member")
	}
	return founders, nil
}

// checkSchemes sees the addresses as they were typed. Nobody who wrote https may be given plain text.
func (c *Config) checkSchemes() error {
	if endpoint.HTTPS(c.ListenHTTP) {
		return errors.New("--listen-http is always plain HTTP, and cannot be https")
	}
	addresses := []string{c.ListenClient, c.ListenPeer, c.AdvertiseClient, c.AdvertisePeer}
	for _, founder := range c.InitialCluster {
		addresses = append(addresses, founder.Address)
	}
	if i := slices.IndexFunc(addresses, endpoint.HTTPS); i >= 0 && c.CertFile == "" {
		return fmt.Errorf("the address %q needs --cert-file, --key-file and --ca-file", addresses[i])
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
		if !validName.MatchString(f.Name) {
			return fmt.Errorf("--initial-cluster: %q is not a member's name", f.Name)
		}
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
