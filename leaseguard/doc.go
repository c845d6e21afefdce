// Package leaseguard gives a state machine on an unmodified hashicorp/raft linearizable reads with no
// round trip. The log is the lease: a leader that has committed an entry may read alone for the
// entry's duration, because any later leader has that entry and releases no write until it is over.
//
// Wrap an [FSM] with [New], which starts Raft. Then write with [Guard.Propose], read with
// [Guard.Read], and move leadership with [Guard.Handoff]. Given [Peers], every member takes every call.
//
// All commands in the log must come from a Guard, and every member must run one. Use [Guard.Raft] to
// form the cluster, change its members and take snapshots, but never to apply, restore or transfer.
//
// The protocol is that of "LeaseGuard: Raft Leases Done Right". docs/protocol.md has its rules.
package leaseguard
