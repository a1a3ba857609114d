//go:build !linux

package shm

import "os"

// allocate gives a new file its size and the disk space for it. Were it sparse,
// a full disk would show up as a SIGBUS in the middle of a request.
func allocate(file *os.File, size int64) error { return fillWithZeros(file, size) }
