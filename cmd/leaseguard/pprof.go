//go:build pprof

package main

import (
	"log/slog"
	"net/http"
	_ "net/http/pprof"
	"os"
)

// A program built with -tags pprof serves Go's profiles at $LEASEGUARD_PPROF. Releases are built without it.
func init() {
	if address := os.Getenv("LEASEGUARD_PPROF"); address != "" {
		go func() { slog.Error("cannot serve profiles", "error", http.ListenAndServe(address, nil)) }()
	}
}
