package cache

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestSinglesEqualAMap(t *testing.T) {
	for seed := range uint64(8) {
		random := rand.New(rand.NewPCG(seed, 0))
		var table singles
		model := make(map[tagID]uint32)
		for range 5000 {
			// Few homes, one of them the last, make long runs that wrap around.
			id := tagID{random.Uint32N(40), math.MaxUint32 - random.Uint32N(1<<seed)<<(32-seed)}
			want, there := model[id]
			if got, ok := table.get(id); ok != there || ok && got != want {
				t.Fatalf("seed %d: %v has slot %d, %v; want %d, %v", seed, id, got, ok, want, there)
			}
			switch {
			case random.IntN(500) == 0:
				table.keepOnly(func(slot uint32) bool { return slot%3 == 0 })
				maps.DeleteFunc(model, func(_ tagID, slot uint32) bool { return slot%3 != 0 })
			case there:
				table.remove(id)
				delete(model, id)
			default:
				model[id] = random.Uint32N(10)
				table.add(id, model[id])
			}
			equal(t, "length", table.length, len(model))
		}
	}
}

func TestPostingsKeepSlotsInAnyOrder(t *testing.T) {
	slots := []uint32{0, 0, 7, math.MaxUint32, 1, 300, 299, 1 << 20}
	var p postings
	for _, slot := range slots {
		p.add(slot)
	}
	equal(t, "as added", slices.Equal(slices.Collect(p.slots), slots), true)
	p.rewrite([]uint32{300, 1, 7})
	p.add(5)
	equal(t, "as rewritten", slices.Equal(slices.Collect(p.slots), []uint32{1, 7, 300, 5}), true)
	equal(t, "count", p.count(), 4)
}
