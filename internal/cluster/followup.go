package cluster

import (
	"bytes"
	"encoding/json"
	"fmt"

	"cached/cache"
)

// An invalidation's hold and refill travel in a header of its message. A node that knows nothing
// of them then applies the invalidation alone, where a new version would have it ban everything.
const (
	followUpHeader = "Cached-Follow-Up"
	// headerFraming is what a message takes for that header, besides the value.
	headerFraming = len("NATS/1.0\r\n" + followUpHeader + ": \r\n\r\n")
)

func encodeFollowUp(f cache.FollowUp) string {
	if f == (cache.FollowUp{}) {
		return ""
	}
	text, _ := json.Marshal(f) // cannot fail for this type
	return string(text)
}

// readFollowUp comes after readInvalidation.
func (m *message) readFollowUp(text string) error {
	if text == "" {
		return nil
	}
	f := &m.invalidation.FollowUp
	if err := json.Unmarshal([]byte(text), f); err != nil {
		return fmt.Errorf("%s: %w", followUpHeader, err)
	}
	if f.Hold < 0 || f.Hold > 0 && f.HoldID == 0 {
		return fmt.Errorf("%s: the hold is negative or has no id", followUpHeader)
	}
	return nil
}

// joinSaved returns a message as the ledger keeps it: after a line with its follow-up, if it has one.
func joinSaved(followUp string, data []byte) []byte {
	if followUp == "" {
		return data
	}
	return append([]byte(followUp+"\n"), data...)
}

// splitSaved undoes joinSaved. No message starts with a brace, since its version comes first.
func splitSaved(saved []byte) (followUp string, data []byte) {
	if !bytes.HasPrefix(saved, []byte("{")) {
		return "", saved
	}
	line, data, _ := bytes.Cut(saved, []byte("\n"))
	return string(line), data
}
