package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"

	"github.com/leaseguard/leaseguard/internal/endpoint"
	"github.com/leaseguard/leaseguard/internal/pki"
)

// clientFlags say how to reach a cluster. They have etcdctl's names, and default to its variables.
type clientFlags struct {
	endpoints     string
	ca, cert, key string
}

func (c *clientFlags) register(flags *pflag.FlagSet) {
	endpoints, ok := os.LookupEnv("ETCDCTL_ENDPOINTS")
	if !ok {
		endpoints = "127.0.0.1:2379"
	}
	flags.StringVar(&c.endpoints, "endpoints", endpoints, "members' client addresses, `HOST:PORT,...` ($ETCDCTL_ENDPOINTS)")
	flags.StringVar(&c.ca, "cacert", os.Getenv("ETCDCTL_CACERT"), "the cluster's CA, a PEM `file` ($ETCDCTL_CACERT)")
	flags.StringVar(&c.cert, "cert", os.Getenv("ETCDCTL_CERT"), "a client certificate, a PEM `file` ($ETCDCTL_CERT)")
	flags.StringVar(&c.key, "key", os.Getenv("ETCDCTL_KEY"), "its key, a PEM `file` ($ETCDCTL_KEY)")
}

// resolve returns a nil configuration for plain text.
func (c *clientFlags) resolve() (endpoints []string, config *tls.Config, err error) {
	secure := c.ca != "" || c.cert != "" || c.key != ""
	for _, text := range strings.FieldsFunc(c.endpoints, func(r rune) bool { return r == ',' || r == ' ' }) {
		address, err := endpoint.Parse(text)
		if err != nil {
			return nil, nil, fmt.Errorf("--endpoints: %w", err)
		}
		endpoints = append(endpoints, address)
		secure = secure || strings.HasPrefix(strings.ToLower(text), "https://")
	}
	if len(endpoints) == 0 {
		return nil, nil, errors.New("--endpoints names no member")
	}
	if secure {
		config, err = c.tls()
	}
	return endpoints, config, err
}

func (c *clientFlags) tls() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.ca != "" {
		bundle, err := os.ReadFile(c.ca)
		if err != nil {
			return nil, fmt.Errorf("--cacert: %w", err)
		}
		authorities, err := pki.Certificates(bundle)
		if err != nil {
			return nil, fmt.Errorf("--cacert %s: %w", c.ca, err)
		}
		config.RootCAs = pki.Pool(authorities)
	}
	if c.cert != "" || c.key != "" {
		certificate, err := tls.LoadX509KeyPair(c.cert, c.key)
		if err != nil {
			return nil, fmt.Errorf("--cert and --key: %w", err)
		}
		config.Certificates = []tls.Certificate{certificate}
	}
	return config, nil
}
