package node

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
)

// repeatAfter is how often one warning of Raft's is logged. It warns at each heartbeat that fails.
const repeatAfter = 10 * time.Second

// raftLogger passes Raft's log to slog. What Raft calls information is detail here.
func raftLogger(logger *slog.Logger) hclog.Logger {
	intercept := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	intercept.RegisterSink(&raftSink{logger: logger, last: map[string]time.Time{}})
	return intercept
}

type raftSink struct {
	logger *slog.Logger
	mu     sync.Mutex
	last   map[string]time.Time
}

func (s *raftSink) Accept(_ string, from hclog.Level, message string, pairs ...any) {
	level := slog.LevelDebug
	if from >= hclog.Warn && s.due(message) {
		level = slog.LevelWarn
	}
	if !s.logger.Enabled(context.Background(), level) {
		return
	}
	attrs := make([]slog.Attr, 0, len(pairs)/2)
	for i := 0; i+1 < len(pairs); i += 2 {
		value := fmt.Sprint(pairs[i+1])
		if format, ok := pairs[i+1].(hclog.Format); ok {
			value = fmt.Sprintf(fmt.Sprint(format[0]), format[1:]...)
		}
		attrs = append(attrs, slog.String(fmt.Sprint(pairs[i]), value))
	}
	s.logger.LogAttrs(context.Background(), level, "raft: "+message, attrs...)
}

func (s *raftSink) due(message string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.last[message]) < repeatAfter {
		return false
	}
	if len(s.last) > 100 { // A few messages hold their details.
		clear(s.last)
	}
	s.last[message] = time.Now()
	return true
}
