// Package realraft holds tests that run package leaseguard and hashicorp/raft, unchanged, in virtual
// time, on a simulated network and simulated disks.
//
// A seed fixes the settings and the kinds of fault. Go's scheduler and Raft's own timers are not
// seeded, so a failing seed may need -count to fail again.
package realraft
