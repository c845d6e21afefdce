package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"

	"github.com/leaseguard/leaseguard/test/history"
)

const (
	// Each client has its own connection, so the Service spreads them over the members.
	clients = 8
	groups  = 16
	// longestLoad ends a load whose test has gone away.
	longestLoad = 15 * time.Minute
)

var mix = history.Load{Writes: 0.3, Pause: 60 * time.Millisecond, Timeout: requestTimeout}

func load(address, prefix string) error {
	config, err := readCredentials()
	if err != nil {
		return err
	}
	recorder := history.NewRecorder(prefix, groups)
	var all []*history.Client
	var reaching errgroup.Group
	for range clients {
		client, err := connect(address, config)
		if err != nil {
			return err
		}
		defer client.Close()
		all = append(all, recorder.Client(client))
		reaching.Go(func() error { return reach(client, prefix) })
	}
	if err := reaching.Wait(); err != nil {
		return err
	}
	ctx, stop := context.WithTimeout(context.Background(), longestLoad)
	defer stop()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		stop()
	}()
	done := make(chan error, 1)
	go func() { done <- drive(ctx, all) }()
	return report(recorder, done)
}

// reach waits for a client's first connection. A new store is ready some time before DNS and the proxy
// know of its Service, and a request that fails for that reason says nothing about the store.
func reach(client *clientv3.Client, key string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	_, err := client.Get(ctx, key, clientv3.WithSerializable())
	return err
}

func drive(ctx context.Context, all []*history.Client) error {
	var running sync.WaitGroup
	for _, client := range all {
		running.Go(func() { client.Run(ctx, mix) })
	}
	running.Wait()
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	return all[0].Sweep(last)
}

// report prints requests as they end, until the load has.
func report(recorder *history.Recorder, done <-chan error) error {
	out := json.NewEncoder(os.Stdout)
	printed := 0
	flush := func() error {
		ops := recorder.OpsAfter(printed)
		printed += len(ops)
		return out.Encode(ops)
	}
	for {
		select {
		case err := <-done:
			return errors.Join(err, flush())
		case <-time.After(250 * time.Millisecond):
			if err := flush(); err != nil {
				return err
			}
		}
	}
}
