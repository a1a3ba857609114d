package disk

import (
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// mappedSize is how much of a file is mapped: all of one that bodies share.
	mappedSize = maxFileSize
	// mapAfter is how many checks a file must have had while it is open. A mapping costs
	// more than a few copies, and a large store opens and closes files all the time.
	mapAfter = 64
)

// mapping lets a block be checked where it lies in the kernel's cache. For a disk hit of
// 100 KiB, a copy would cost twice as much as the checksum.
type mapping struct {
	total *atomic.Int32 // the store's mappings
	uses  atomic.Int64
	once  sync.Once
	data  atomic.Pointer[[]byte] // nil unless it is mapped
}

// part returns nil unless those bytes are mapped.
func (m *mapping) part(offset, length int64) []byte {
	data := m.data.Load()
	if data == nil || offset+length > mappedSize {
		return nil
	}
	return (*data)[offset : offset+length]
}

// cached returns up to a block of a file with its checksum, or nil unless that is mapped and in memory. A
// fault that had to wait for the disk would hold up the scheduler and the garbage collector.
func (m *mapping) cached(fd int, offset, length int64) []byte {
	if fd < 0 || offset+length > mappedSize || m.uses.Add(1) < mapAfter || m.data.Load() == nil && m.total.Load() >= maxMappings {
		return nil
	}
	m.once.Do(func() {
		if data, err := unix.Mmap(fd, 0, mappedSize, unix.PROT_READ, unix.MAP_SHARED); err == nil { // Reading serves too.
			_ = unix.Madvise(data, unix.MADV_RANDOM) // A hint.
			m.data.Store(&data)
			m.total.Add(1)
		}
	})
	const smallestPage = 4096
	var resident [blockSize/smallestPage + 2]byte
	page := int64(os.Getpagesize())
	pages := m.part(offset-offset%page, offset%page+length)
	if pages == nil {
		return nil
	}
	_, _, errno := unix.RawSyscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&pages[0])), uintptr(len(pages)), uintptr(unsafe.Pointer(&resident)))
	if errno != 0 {
		return nil
	}
	for _, flags := range resident[:(int64(len(pages))+page-1)/page] {
		if flags&1 == 0 {
			return nil
		}
	}
	return m.part(offset, length)
}

func (m *mapping) close() {
	if data := m.data.Load(); data != nil {
		_ = unix.Munmap(*data) // It fails only for what was never mapped.
		m.total.Add(-1)
	}
}
