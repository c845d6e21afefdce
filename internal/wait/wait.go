// Package wait waits for a time or for a condition, unless a context ends first.
package wait

import (
	"context"
	"time"
)

// Sleep waits for d, and reports false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// Until asks done every few milliseconds, and returns once it says yes, limit has passed or ctx has ended.
func Until(ctx context.Context, limit time.Duration, done func() bool) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for !done() {
		if !Sleep(ctx, 5*time.Millisecond) {
			return
		}
	}
}
