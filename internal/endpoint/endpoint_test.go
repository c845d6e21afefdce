package endpoint_test

import (
	"strings"
	"testing"

	"github.com/leaseguard/leaseguard/internal/endpoint"
)

func TestAddressesAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{
		"db-0.db.svc:2380": "db-0.db.svc:2380", "HTTPS://host:02379/": "host:2379",
		"DB-0.Svc:1/": "db-0.svc:1", "[2001:DB8:0::1]:1": "[2001:db8::1]:1",
		"[::1]:2379": "[::1]:2379", "http://[fe80::1%eth0]:1": "[fe80::1%eth0]:1",
	} {
		for _, typed := range []string{text, " " + text + "\r\n"} {
			if got, err := endpoint.Parse(typed); got != want || err != nil {
				t.Errorf("%q is %q (%v), want %q", typed, got, err, want)
			}
		}
	}
	for text, cause := range map[string]string{
		"": "not HOST:PORT", "host": "not HOST:PORT", "::1:2379": "[IPV6]:PORT", "unix://x:1": "scheme", "host:http": "port", "http://host:1/v3": "path",
		"user@host:1": "neither", "a b:1": "neither", ":2379": "particular", "[::]:1": "particular", "host:0": "particular",
	} {
		if _, err := endpoint.Parse(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want it to say %q", text, err, cause)
		}
	}
}

func TestLoopback(t *testing.T) {
	for address, want := range map[string]bool{"127.9.9.9:1": true, "[::1]:1": true, "LOCALHOST:1": true, ":1": false, "0.0.0.0:1": false, "localhost.example:1": false} {
		if endpoint.Loopback(address) != want {
			t.Errorf("%s: want %v", address, want)
		}
	}
}
