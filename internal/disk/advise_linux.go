package disk

import (
	"errors"
	"os"
	"syscall"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// These are all hints, so their errors change nothing.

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

// preallocate gives a file the blocks to grow to that size.
func preallocate(file *os.File, size int64) {
	_ = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE, 0, size)
}

// readExactly stops the kernel from reading ahead, which would fetch the neighbours of each body.
// It also spares each read the time of access.
func readExactly(fd int) {
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM)
	_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFL, unix.O_NOATIME)
}

// prefetch starts to read a part of a file.
func prefetch(fd int, offset, length int64) { _ = unix.Fadvise(fd, offset, length, unix.FADV_WILLNEED) }

// readCached fills p if the kernel can do so without waiting for the disk.
func readCached(fd int, p []byte, offset int64) bool {
	for {
		n, err := unix.Preadv2(fd, [][]byte{p}, offset, unix.RWF_NOWAIT)
		if !errors.Is(err, unix.EINTR) {
			return err == nil && n == len(p)
		}
	}
}
