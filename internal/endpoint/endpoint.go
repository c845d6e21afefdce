// Package endpoint reads network addresses as people type them.
package endpoint

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

const maxHostBytes = 253

// Parse returns HOST:PORT for an address that others can dial.
// It allows surrounding spaces, an http or https scheme and a trailing slash. Two spellings of one
// name, or of one IP address, give the same result.
func Parse(text string) (string, error) {
	address, err := ParseListen(text)
	if err != nil {
		return "", err
	}
	host, port, _ := net.SplitHostPort(address)
	if ip, err := netip.ParseAddr(host); host == "" || port == "0" || err == nil && ip.IsUnspecified() {
		return "", fmt.Errorf("address %q cannot be dialled: it needs a particular host and port", text)
	}
	return address, nil
}

// ParseListen is Parse for an address to listen on, where the host may be empty and the port 0.
func ParseListen(text string) (string, error) {
	address := strings.TrimSuffix(strings.TrimSpace(text), "/")
	if scheme, rest, ok := strings.Cut(address, "://"); ok {
		if !strings.EqualFold(scheme, "http") && !strings.EqualFold(scheme, "https") {
			return "", fmt.Errorf("address %q: the scheme must be http, https or absent", text)
		}
		address = rest
	}
	if strings.Contains(address, "/") {
		return "", fmt.Errorf("address %q is not HOST:PORT: it has a path", text)
	}
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return "", fmt.Errorf("address %q is not HOST:PORT, or [IPV6]:PORT", text)
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return "", fmt.Errorf("address %q: the port must be a number up to 65535", text)
	}
	switch ip, err := netip.ParseAddr(host); {
	case err == nil:
		host = ip.String()
	case len(host) > maxHostBytes || strings.ContainsFunc(host, notInName):
		return "", fmt.Errorf("address %q: the host is neither a DNS name nor an IP address", text)
	default:
		host = strings.ToLower(host)
	}
	return net.JoinHostPort(host, strconv.FormatUint(number, 10)), nil
}

func notInName(r rune) bool {
	return !strings.ContainsRune("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_", r)
}

// HTTPS reports whether an address, as it was typed, asks for TLS.
func HTTPS(text string) bool {
	return strings.HasPrefix(strings.ToLower(strings.TrimSpace(text)), "https://")
}

// Loopback reports whether HOST:PORT can be reached from this host only.
func Loopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}
