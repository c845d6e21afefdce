// Package memory finds a process's memory limit, and fits the garbage collector to it.
package memory

import (
	"context"
	"io/fs"
	"os"
	"path"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	// A small heap is allowed this much garbage, which spares the collector most of its work.
	headroom = 96 << 20
	// A large one is allowed this percentage.
	leastPercent = 50
	mostPercent  = 2000
	// cgroup v1 writes "no limit" as a number near 2^63.
	unlimited = 1 << 60
)

// Limit returns the lowest memory limit of this process's cgroup and those above it, or 0 if there is none.
// root is the root of the file system.
func Limit(root fs.FS) int64 {
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // A host without it has no cgroups.
	var lowest int64
	for line := range strings.Lines(string(groups)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		mount, file := "sys/fs/cgroup", "memory.max"
		switch {
		case len(fields) < 3:
			continue
		case slices.Contains(strings.Split(fields[1], ","), "memory"):
			mount, file = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
		case fields[1] != "":
			continue
		}
		for group := path.Join("/", fields[2]); ; group = path.Dir(group) {
			text, _ := fs.ReadFile(root, path.Join(mount, group, file))
			limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
			if err == nil && limit < unlimited && (lowest == 0 || limit < lowest) {
				lowest = limit
			}
			if group == "/" {
				break
			}
		}
	}
	return lowest
}

// Tune steers the garbage collector until ctx ends. GOMEMLIMIT and GOGC, if set, have the last word.
func Tune(ctx context.Context, limit int64) {
	if limit > 0 && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(limit / 10 * 8)
	}
	if os.Getenv("GOGC") != "" {
		return
	}
	tick := time.NewTicker(100 * time.Millisecond)
	defer tick.Stop()
	live, current := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}, 0
	for {
		metrics.Read(live)
		if wanted := percent(live[0].Value.Uint64()); wanted != current {
			current = wanted
			debug.SetGCPercent(wanted)
		}
		select {
		case <-tick.C:
		case <-ctx.Done():
			return
		}
	}
}

// percent moves in steps, because each change stops the world.
func percent(live uint64) int {
	wanted := int(min(100*headroom/max(live, 1), mostPercent))
	return max(wanted/leastPercent*leastPercent, leastPercent)
}
