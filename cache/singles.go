package cache

import "unsafe"

// singles holds the tags that just one object has, with that object's slot. It is a hash table with
// linear probing that grows by a quarter. A map doubles, and takes up to 30 bytes for a tag where this takes 19.
type singles struct {
	entries []single
	length  int
}

type single struct {
	id   tagID
	slot uint32 // one more than the slot, or zero if the entry is empty
}

const singleSize = int(unsafe.Sizeof(single{}))

// home scales the half of the id that did not choose the shard.
func (t *singles) home(id tagID) int { return int(uint64(id[1]) * uint64(len(t.entries)) >> 32) }

func (t *singles) after(i int) int {
	if i+1 == len(t.entries) {
		return 0
	}
	return i + 1
}

// position returns where id is, or else where it would go. The table must have entries.
func (t *singles) position(id tagID) int {
	i := t.home(id)
	for t.entries[i].slot != 0 && t.entries[i].id != id {
		i = t.after(i)
	}
	return i
}

func (t *singles) get(id tagID) (slot uint32, ok bool) {
	if t.length == 0 {
		return 0, false
	}
	e := t.entries[t.position(id)]
	return e.slot - 1, e.slot != 0
}

// add needs an id that is not there.
func (t *singles) add(id tagID, slot uint32) {
	if 5*(t.length+1) > 4*len(t.entries) {
		t.rebuild(t.length+1, func(uint32) bool { return true })
	}
	t.entries[t.position(id)] = single{id, slot + 1}
	t.length++
}

// remove needs an id that is there. It enters anew those that may have probed past it.
func (t *singles) remove(id tagID) {
	i := t.position(id)
	t.entries[i] = single{}
	t.length--
	for i = t.after(i); t.entries[i].slot != 0; i = t.after(i) {
		e := t.entries[i]
		t.entries[i] = single{}
		t.entries[t.position(e.id)] = e
	}
}

func (t *singles) slots(yield func(uint32) bool) {
	for _, e := range t.entries {
		if e.slot != 0 && !yield(e.slot-1) {
			return
		}
	}
}

// keepOnly removes the tags of the other slots, and gives their room back.
func (t *singles) keepOnly(keep func(slot uint32) bool) {
	kept := 0
	for slot := range t.slots {
		if keep(slot) {
			kept++
		}
	}
	if kept < t.length {
		t.rebuild(kept, keep)
	}
}

// rebuild makes room for so many tags and a quarter more.
func (t *singles) rebuild(tags int, keep func(slot uint32) bool) {
	old := t.entries
	*t = singles{entries: make([]single, rounded(singleSize*(tags*25/16+1))/singleSize)}
	for _, e := range old {
		if e.slot != 0 && keep(e.slot-1) {
			t.entries[t.position(e.id)] = e
			t.length++
		}
	}
}
