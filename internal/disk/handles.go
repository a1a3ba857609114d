package disk

import (
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	// maxTurns bounds the I/O under way on body files, each piece of which may open one.
	maxTurns = 64
	// Beside those, a store keeps so many open.
	minKept, maxKept = 64, 1024
	// maxMappings bounds the page tables of the files that are mapped.
	maxMappings = 64
)

// handles keeps the most recently used body files open.
type handles struct {
	dir      Dir
	kept     int
	mappings atomic.Int32
	turns    chan struct{} // holds a token for each use under way that may wait for the disk

	mu    sync.Mutex
	open  map[uint64]*handle
	clock uint64
}

type handle struct {
	File
	number  uint64
	fd      int // negative unless it is a file of the operating system
	users   int
	lastUse uint64
	mapping mapping
}

func (h *handle) Close() error {
	h.mapping.close()
	return h.File.Close()
}

func newHandles(dir Dir, kept int) *handles {
	return &handles{dir: dir, kept: min(max(kept, minKept), maxKept), turns: make(chan struct{}, maxTurns), open: map[uint64]*handle{}}
}

// with calls use on a body file, which it creates if asked to.
func (hs *handles) with(number uint64, create bool, use func(*handle) error) error {
	hs.turns <- struct{}{}
	defer func() { <-hs.turns }()
	h := hs.acquire(number, nil)
	if h == nil {
		opened, err := hs.openFile(number, create)
		if err != nil {
			return err
		}
		if h = hs.acquire(number, opened); h != opened {
			opened.Close()
		}
	}
	defer hs.release(h)
	return use(h)
}

// openFile gives up idle descriptors if the process has no others.
func (hs *handles) openFile(number uint64, create bool) (*handle, error) {
	flag := os.O_RDWR
	if create {
		flag |= os.O_CREATE | os.O_EXCL
	}
	file, err := hs.dir.Open(bodiesName(number), flag)
	for outOfDescriptors(err) {
		hs.mu.Lock()
		idle := hs.takeIdlest()
		hs.mu.Unlock()
		if idle == nil {
			break
		}
		idle.Close()
		file, err = hs.dir.Open(bodiesName(number), flag)
	}
	if err != nil {
		return nil, err
	}
	h := &handle{File: file, number: number, fd: -1, mapping: mapping{total: &hs.mappings}}
	if native, ok := file.(*os.File); ok {
		h.fd = int(native.Fd())
		readExactly(h.fd)
	}
	return h, nil
}

// acquire returns the handle of a file, which must be released. If there is none it
// takes opened, which may be nil.
func (hs *handles) acquire(number uint64, opened *handle) *handle {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h := hs.open[number]
	if h == nil {
		if opened == nil {
			return nil
		}
		h = opened
		hs.open[number] = h
	}
	hs.clock++
	h.users, h.lastUse = h.users+1, hs.clock
	return h
}

// release ends a use, and closes an idle file if too many are open.
func (hs *handles) release(h *handle) {
	var surplus *handle
	hs.mu.Lock()
	h.users--
	if h.users == 0 && hs.open[h.number] != h {
		surplus = h
	} else if len(hs.open) > hs.kept {
		surplus = hs.takeIdlest()
	}
	hs.mu.Unlock()
	if surplus != nil {
		surplus.Close()
	}
}

// takeIdlest returns a handle for the caller to close, or nil if all are in use. It needs hs.mu.
func (hs *handles) takeIdlest() (idlest *handle) {
	for _, h := range hs.open {
		if h.users == 0 && (idlest == nil || h.lastUse < idlest.lastUse) {
			idlest = h
		}
	}
	if idlest != nil {
		delete(hs.open, idlest.number)
	}
	return idlest
}

// forget closes a file as soon as nobody uses it.
func (hs *handles) forget(number uint64) {
	hs.mu.Lock()
	h := hs.open[number]
	delete(hs.open, number)
	idle := h != nil && h.users == 0
	hs.mu.Unlock()
	if idle {
		h.Close()
	}
}

// spareDescriptors is how many a directory keeps in hand.
const spareDescriptors = 4

// spares are descriptors that are held only to be given up, so that a flood of
// connections cannot keep a store from opening its files.
type spares struct {
	mu     sync.Mutex
	fds    []int
	closed bool
}

// refill takes as many duplicates of file as are missing and can be had.
func (s *spares) refill(file *os.File) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for !s.closed && len(s.fds) < spareDescriptors {
		fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			return
		}
		s.fds = append(s.fds, fd)
	}
}

// spend frees a descriptor, unless none is left.
func (s *spares) spend() (freed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	last := len(s.fds) - 1
	if last < 0 {
		return false
	}
	unix.Close(s.fds[last])
	s.fds = s.fds[:last]
	return true
}

func (s *spares) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, fd := range s.fds {
		unix.Close(fd)
	}
	s.fds, s.closed = nil, true
}
