package disk

import "testing"

func TestMappingsAreBounded(t *testing.T) {
	const size = 40_000 // one to a file
	f := newFixture(t, Config{OpenFiles: maxKept})
	for id := range maxMappings + 5 {
		location := f.add(id, size)
		for range mapAfter {
			_, err := f.send(location, size, size-1)
			must(t, err)
		}
	}
	mapped := f.handles.mappings.Load()
	must(t, f.Close())
	if left := f.handles.mappings.Load(); mapped != maxMappings || left != 0 {
		t.Errorf("%d files were mapped, and %d still are", mapped, left)
	}
}
