package engine

import "golang.org/x/sys/unix"

// inMemory reports whether a directory is on a file system that a reboot empties.
func inMemory(dir string) bool {
	var stat unix.Statfs_t
	if unix.Statfs(dir, &stat) != nil {
		return false
	}
	kind := uint32(stat.Type) // whose type depends on the architecture
	return kind == unix.TMPFS_MAGIC || kind == unix.RAMFS_MAGIC
}
