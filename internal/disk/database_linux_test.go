package disk

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// withErrno depends on bbolt's words, which this takes from a file that cannot grow.
func TestFailureToGrowIsRecognised(t *testing.T) {
	fd, err := unix.MemfdCreate(catalogueName, unix.MFD_ALLOW_SEALING)
	must(t, err)
	file := os.NewFile(uintptr(fd), catalogueName)
	db, err := bolt.Open(catalogueName, fileMode, &bolt.Options{OpenFile: func(string, int, os.FileMode) (*os.File, error) { return file, nil }})
	must(t, err)
	defer db.Close()
	_, err = unix.FcntlInt(file.Fd(), unix.F_ADD_SEALS, unix.F_SEAL_GROW)
	must(t, err)
	err = db.Update(func(tx *bolt.Tx) error {
		_, err := tx.CreateBucket(journalKind)
		return err
	})
	if err == nil || diskFull(withErrno(err)) {
		t.Fatalf("a sealed file gives %v", err)
	}
	full := errors.New(strings.Replace(err.Error(), syscall.EPERM.Error(), syscall.ENOSPC.Error(), 1))
	if !diskFull(withErrno(full)) {
		t.Errorf("%q is not taken for a full disk", full)
	}
}
