package disk

import (
	"bytes"
	"testing"
)

func TestBatchGivesBackItsChanges(t *testing.T) {
	var b batch
	var want [][]byte
	for i := range 500 {
		data := noise(uint64(i), []int{0, 7, 300, 300, 2 * batchChunk}[i%5])
		b.add(opPut, uint64(i), data[:len(data)/2], data[len(data)/2:])
		want = append(want, data)
	}
	i := 0
	for c := range b.changes() {
		if c.op != opPut || c.number != uint64(i) || c.data == nil || !bytes.Equal(c.data, want[i]) {
			t.Fatalf("change %d came back as number %d, with %d bytes", i, c.number, len(c.data))
		}
		i++
	}
	if i != len(want) {
		t.Errorf("%d of %d changes came back", i, len(want))
	}
}

func TestBatchGrowsWithoutGarbage(t *testing.T) {
	var b batch
	record := noise(0, 400)
	b.add(opPut, 0, nil, record)
	first := &b.chunks[0][0]
	for b.size < 1<<20 {
		b.add(opPut, 0, nil, record)
	}
	var room int64
	for _, chunk := range b.chunks {
		room += int64(cap(chunk))
	}
	if moved := first != &b.chunks[0][0]; moved || room > b.size+b.size/10 {
		t.Errorf("%d bytes of changes take %d; the first has moved: %v", b.size, room, moved)
	}
}
