//go:build !linux

package engine

import "golang.org/x/sys/unix"

// inMemory reports whether a directory is on a file system that a reboot empties.
func inMemory(dir string) bool {
	var stat unix.Statfs_t
	return unix.Statfs(dir, &stat) == nil && unix.ByteSliceToString(stat.Fstypename[:]) == "tmpfs"
}
