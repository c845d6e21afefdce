package main

import (
	"errors"
	"math"

	"github.com/dustin/go-humanize"
)

// sizeFlag is a number of bytes, such as 1048576, 1Mi, 1MiB or 1M.
type sizeFlag int64

func (s *sizeFlag) Set(text string) error {
	size, err := humanize.ParseBytes(text)
	if err != nil || size > math.MaxInt64 {
		return errors.New("a size is a number of bytes, or has a unit, as in 512Mi or 2G")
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
