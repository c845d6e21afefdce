package node

// spareBytes is left for the log after the alarm is raised.
const spareBytes = 64 << 20

// nearlyFull reports whether the disk lacks room for the next snapshot, and for the log meanwhile.
func nearlyFull(free, total, storeBytes int64) bool {
	return free < storeBytes+min(spareBytes, total/4)
}

func (n *Node) space() (free, total int64, err error) {
	if n.config.Host.Space != nil {
		return n.config.Host.Space()
	}
	return n.dir.Space()
}

func (n *Node) checkDisk() {
	free, total, err := n.space()
	if err != nil || total == 0 { // Some file systems do not say.
		return
	}
	n.diskBytes.Store(total)
	size := n.guard().Visible().Size()
	// A snapshot that is being written uses the room that is kept for it.
	full := nearlyFull(free, total, size) && nearlyFull(free+n.dir.PartialBytes(), total, size)
	n.api.SetDiskFull(full)
	if n.diskFull.Swap(full) != full && full {
		n.logger.Error("the disk is nearly full: writes that add data are refused until there is room", "free", free)
	}
}
