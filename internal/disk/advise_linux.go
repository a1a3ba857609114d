package disk

import (
	"syscall"

	bolt "go.etcd.io/bbolt"
)

// readAhead undoes bbolt's advice that access is random, which makes a scan of a
// cold file read one page at a time.
func readAhead(tx *bolt.Tx) { advise(tx, syscall.MADV_NORMAL) }

// unmapPages takes the pages that a scan touched out of the process's resident
// set. They stay in the kernel's cache.
func unmapPages(tx *bolt.Tx) { advise(tx, syscall.MADV_DONTNEED) }

// advise needs a transaction, which keeps the mapping in place.
func advise(tx *bolt.Tx, advice uintptr) {
	_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), advice)
}
