package shm

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// allocate gives a new file its size and the disk space for it. Were it sparse,
// a full disk would show up as a SIGBUS in the middle of a request.
func allocate(file *os.File, size int64) error {
	err := unix.Fallocate(int(file.Fd()), 0, 0, size)
	// tmpfs gives up at any signal, and Go's scheduler sends many.
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EINTR) {
		return fillWithZeros(file, size)
	}
	return err
}
