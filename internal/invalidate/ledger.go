package invalidate

import (
	"encoding/json"
	"iter"
	"strconv"
	"strings"
)

// A Ledger keeps values by key from one run to the next. Its changes become durable with
// the next commit.
type Ledger interface {
	Save(key string, value []byte)
	Remove(key string)
	Saved() iter.Seq2[string, []byte]
}

// keyPrefix and a serial number make the key of an entry.
const keyPrefix = "history/"

// Load puts the invalidations of earlier runs back on record. It comes before the first batch.
func (inv *Invalidator) Load(ledger Ledger) {
	var entries []Entry
	for key, value := range ledger.Saved() {
		var e Entry
		if strings.HasPrefix(key, keyPrefix) && json.Unmarshal(value, &e) == nil {
			entries = append(entries, e)
		}
	}
	inv.history.unsaved = make(map[uint32]bool)
	inv.Inherit(entries)
}

// KeepIn has the record saved from now on, to the ledger that Load has read.
func (inv *Invalidator) KeepIn(ledger Ledger) {
	inv.saving.Lock()
	defer inv.saving.Unlock()
	inv.ledger = ledger
}

// Save brings the ledger up to date, with the counts of the bans that have gone on removing objects.
func (inv *Invalidator) Save() {
	h := &inv.history
	h.mu.Lock()
	if h.unsaved != nil {
		for _, r := range h.bySerial {
			if removed := r.receipt.Removed(); removed > r.Removed {
				r.Removed = removed
				h.touch(r)
			}
		}
	}
	h.mu.Unlock()
	inv.saveChanges()
}

func (inv *Invalidator) saveChanges() {
	inv.saving.Lock()
	defer inv.saving.Unlock()
	if inv.ledger == nil {
		return
	}
	h := &inv.history
	h.mu.Lock()
	changed := h.unsaved
	h.unsaved = make(map[uint32]bool)
	h.mu.Unlock()
	for serial := range changed {
		key := keyPrefix + strconv.FormatUint(uint64(serial), 10)
		if e, found := inv.Find(serial); found {
			value, _ := json.Marshal(e.withoutCredentials()) // It holds only texts, numbers and a recent time.
			inv.ledger.Save(key, value)
		} else {
			inv.ledger.Remove(key)
		}
	}
}
