package disk

import (
	"errors"
	"testing"

	bolt "go.etcd.io/bbolt"
)

// The commands stop and start open the file again within one process.
func TestWreckedDatabaseIsUnlocked(t *testing.T) {
	dir, err := OS{}.OpenDir(tempDir(t))
	must(t, err)
	defer dir.Close()
	d, err := openDatabase(dir, pageSize)
	must(t, err)
	if err := d.update(MinSize, func(*bolt.Tx) error { panic("a bad page") }); !errors.Is(err, errCorrupt) {
		t.Fatalf("got %v", err)
	}
	must(t, d.close())
	d, err = openDatabase(dir, pageSize)
	must(t, err)
	must(t, d.close())
}
