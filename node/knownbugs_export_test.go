package node

import "github.com/hashicorp/raft"

// Raft lets a test do to a member's Raft what the member itself avoids.
func (n *Node) Raft() *raft.Raft { return n.guard().Raft() }
