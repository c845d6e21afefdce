// Package clip fits text into conditions and Events. The API server drops an Event whose note is too long.
package clip

import "strings"

// Quote shortens others' text, so that there is room for it within a message.
func Quote(text string) string { return to(text, 400) }

// Message shortens a whole message to what an Event may hold.
func Message(text string) string { return to(text, 1024) }

func to(text string, limit int) string {
	if len(text) > limit {
		text = text[:limit-3] + "..."
	}
	return strings.ToValidUTF8(text, "")
}
