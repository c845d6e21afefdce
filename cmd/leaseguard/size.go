package main

import (
	"errors"
	"math"
	"strings"

	"github.com/dustin/go-humanize"
)

// sizeFlag is a number of bytes, such as 1048576, 1Mi, 1MiB or 1M.
type sizeFlag int64

func (s *sizeFlag) Set(text string) error {
	size, err := humanize.ParseBytes(strings.TrimSpace(text))
	// The parser drops commas, so that 1,5G would be 15G. It rounds 0.5 down to 0, which stands for a default.
	if err != nil || size > math.MaxInt64 || strings.Contains(text, ",") || size == 0 && strings.ContainsAny(text, "123456789") {
		return errors.New("a size is a whole number of bytes, or has a unit, as in 512Mi or 1.5G")
	}
	*s = sizeFlag(size)
	return nil
}

func (s *sizeFlag) String() string {
	if *s == 0 {
		return "0"
	}
	return humanize.IBytes(uint64(*s))
}

func (*sizeFlag) Type() string { return "size" }
