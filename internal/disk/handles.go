package disk

import (
	"os"
	"sync"
)

// maxHandles bounds the descriptors of body files, and the I/O under way on them.
const maxHandles = 128

// handles keeps the most recently used body files open.
type handles struct {
	dir   Dir
	turns chan struct{} // holds a token for each use under way

	mu    sync.Mutex
	open  map[uint64]*handle
	clock uint64
}

type handle struct {
	File
	users   int
	lastUse uint64
}

func newHandles(dir Dir) *handles {
	return &handles{dir: dir, turns: make(chan struct{}, maxHandles/2), open: map[uint64]*handle{}}
}

// with calls use on a body file, which it creates if asked to.
func (hs *handles) with(number uint64, create bool, use func(File) error) error {
	hs.turns <- struct{}{}
	defer func() { <-hs.turns }()
	h := hs.acquire(number, nil)
	if h == nil {
		flag := os.O_RDWR
		if create {
			flag |= os.O_CREATE | os.O_EXCL
		}
		file, err := hs.dir.Open(bodiesName(number), flag)
		if err != nil {
			return err
		}
		h = hs.acquire(number, file)
		if h.File != file {
			file.Close()
		}
	}
	defer hs.release(number, h)
	return use(h.File)
}

// acquire returns the handle of a file. If there is none it makes one of opened,
// unless that is nil.
func (hs *handles) acquire(number uint64, opened File) *handle {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h := hs.open[number]
	if h == nil {
		if opened == nil {
			return nil
		}
		h = &handle{File: opened}
		hs.open[number] = h
	}
	hs.clock++
	h.users, h.lastUse = h.users+1, hs.clock
	return h
}

// release ends a use. Half of the descriptors are kept for uses that must open a
// file, so it closes an idle one if more than the other half are open.
func (hs *handles) release(number uint64, h *handle) {
	var surplus *handle
	hs.mu.Lock()
	h.users--
	if h.users == 0 && hs.open[number] != h {
		surplus = h
	} else if len(hs.open) > maxHandles/2 {
		for n, other := range hs.open {
			if other.users == 0 && (surplus == nil || other.lastUse < surplus.lastUse) {
				number, surplus = n, other
			}
		}
		if surplus != nil {
			delete(hs.open, number)
		}
	}
	hs.mu.Unlock()
	if surplus != nil {
		surplus.Close()
	}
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
