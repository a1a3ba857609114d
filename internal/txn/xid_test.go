package txn

import "testing"

func TestXIDsAreDistinctAcrossReserves(t *testing.T) {
	var ids XIDs
	var reserves [3]xidReserve
	seen := map[uint32]bool{0: true}
	for i := range 10 * xidBatch {
		id := reserves[i%len(reserves)].take(&ids)
		if seen[id] {
			t.Fatalf("id %d was given twice, or is zero", id)
		}
		seen[id] = true
	}
}

func TestXIDsWrapAroundZero(t *testing.T) {
	var ids XIDs
	var reserve xidReserve
	reserve.take(&ids)
	ids.SetNext(maxXID)
	if first, second := reserve.take(&ids), ids.one(); first != maxXID || second != 1 {
		t.Errorf("got %d, %d", first, second)
	}
}
