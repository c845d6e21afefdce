// Package chaos runs real member processes through seeded faults, on Linux, and checks all that their
// clients were told. docs/safety.md lists the faults and the checks.
package chaos
