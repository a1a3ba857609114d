package shm

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	indexName    = "_.index"
	newIndexName = "_.index.new"

	// The log holds cookies and passwords, so only the owner's group may read.
	// Files inherit that group from their directory.
	areaMode = 0o750 | fs.ModeSetgid
	fileMode = 0o640

	// indexSlack is how many dead lines an index may have, beyond one per live
	// line, before it is written afresh.
	indexSlack = 64
)

// An area is a directory of segments and their index:
//
//	# <pid> <start time>
//	+ <file> <offset> <length> <class> <ident>
//	- <file> <offset> <length> <class> <ident>
//
// Readers follow the index as it grows, and start over when it is replaced.
// Changes reach it at the next commit.
type area struct {
	dir      *os.Root
	heading  string
	segments []*segment // in the order of the index

	index     *os.File // nil when the index has to be written afresh
	lines     int      // in the index, counting pending ones
	pending   []byte
	withdrawn []string // files to remove once the index no longer lists them
}

// A segment is a file, mapped into memory.
type segment struct {
	file  string
	entry string // its index line, after the sign
	data  []byte // nil once withdrawn
}

// makeAreaDir creates an area's directory, unless it is there already.
func makeAreaDir(root *os.Root, name string, owner *Owner) error {
	err := root.Mkdir(name, areaMode.Perm())
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	dir, err := root.Open(name)
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := dir.Chmod(areaMode); err != nil || owner == nil {
		return err
	}
	// A root without the right to give files away, as in some containers, can
	// still run, as long as it stays root.
	if err := dir.Chown(owner.UID, owner.GID); err != nil && owner.UID != os.Geteuid() {
		return err
	}
	return nil
}

// openAreaDir also works in a work directory that the daemon may no longer enter.
func (d *Dir) openAreaDir(name string) (*os.Root, error) {
	if d.root != nil {
		if dir, err := d.root.OpenRoot(name); !errors.Is(err, fs.ErrPermission) {
			return dir, err
		}
	}
	return d.areaDirs[name].OpenRoot(".")
}

// newArea starts an area with no segments, in place of any earlier one.
func (d *Dir) newArea(name string) (*area, error) {
	d.removeArea(name)
	if d.root != nil {
		if err := makeAreaDir(d.root, name, d.owner); err != nil && !errors.Is(err, fs.ErrPermission) {
			return nil, err
		}
	}
	dir, err := d.openAreaDir(name)
	if err != nil {
		return nil, err
	}
	return &area{dir: dir, heading: fmt.Sprintf("# %d %d\n", os.Getpid(), time.Now().Unix())}, nil
}

// removeArea removes as much of an area as it may. A daemon that has given up
// root can empty the directory but not remove it, which is enough: readers take
// an area without an index as stopped.
func (d *Dir) removeArea(name string) {
	dir, err := d.openAreaDir(name)
	if err != nil {
		return
	}
	defer dir.Close()
	_ = dir.Remove(indexName)
	// Sorted by name, counters go before the descriptions that readers need for them.
	files, _ := fs.ReadDir(dir.FS(), ".")
	for _, file := range files {
		_ = dir.Remove(file.Name())
	}
	if d.root != nil {
		_ = d.root.Remove(name)
	}
}

// add creates a segment of size bytes, which fill initialises.
func (a *area) add(class, ident string, size int, fill func([]byte)) (*segment, error) {
	// A reader keeps its old mapping of any segment whose index line it has seen
	// before, even from an earlier daemon, so names must never repeat.
	name := fmt.Sprintf("_.%s.%016x", class, rand.Uint64())
	data, err := a.mapNewFile(name, size)
	if err != nil {
		_ = a.dir.Remove(name)
		return nil, fmt.Errorf("%d bytes for %s: %w", size, ident, err)
	}
	fill(data)
	s := &segment{name, fmt.Sprintf(" %s 0 %d %s %s\n", name, size, class, indexWord(ident)), data}
	a.segments = append(a.segments, s)
	a.note('+', s)
	return s, nil
}

// indexWord replaces what would split or quote a word of the index.
func indexWord(s string) string {
	return strings.Map(func(r rune) rune {
		if r <= ' ' || r == '"' || r == '\\' {
			return '_'
		}
		return r
	}, s)
}

func (a *area) mapNewFile(name string, size int) ([]byte, error) {
	file, err := a.create(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	page := os.Getpagesize()
	if err := allocate(file, int64((size+page-1)/page*page)); err != nil {
		return nil, err
	}
	return unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

func (a *area) create(name string) (*os.File, error) {
	file, err := a.dir.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return nil, err
	}
	if err := file.Chmod(fileMode); err != nil { // whatever the umask
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// withdraw removes a segment. Readers keep their own mappings of it.
func (a *area) withdraw(s *segment) {
	s.unmap()
	a.withdrawn = append(a.withdrawn, s.file)
	a.note('-', s)
}

func (s *segment) unmap() {
	_ = unix.Munmap(s.data) // fails only for memory that is not a mapping
	s.data = nil
}

func (a *area) note(sign byte, s *segment) {
	a.pending = append(append(a.pending, sign), s.entry...)
	a.lines++
}

// commit brings the index up to date. After a failure, the next commit repairs it.
func (a *area) commit() error {
	if a.index != nil && len(a.pending) == 0 {
		return nil
	}
	a.segments = slices.DeleteFunc(a.segments, func(s *segment) bool { return s.data == nil })
	var err error
	if a.index == nil || a.lines > 2*len(a.segments)+indexSlack {
		err = a.replaceIndex()
	} else {
		_, err = a.index.Write(a.pending)
	}
	a.pending = nil
	if err != nil {
		a.closeIndex()
		return err
	}
	for _, file := range a.withdrawn {
		_ = a.dir.Remove(file) // at worst it stays until the area is removed
	}
	a.withdrawn = nil
	return nil
}

func (a *area) replaceIndex() (err error) {
	a.closeIndex()
	text := []byte(a.heading)
	for _, s := range a.segments {
		text = append(append(text, '+'), s.entry...)
	}
	a.lines = len(a.segments)

	_ = a.dir.Remove(newIndexName) // left by a failed attempt
	a.index, err = a.create(newIndexName)
	if err != nil {
		return err
	}
	if _, err := a.index.Write(text); err != nil {
		return err
	}
	return a.dir.Rename(newIndexName, indexName)
}

func (a *area) closeIndex() {
	if a.index != nil {
		_ = a.index.Close()
		a.index = nil
	}
}

// release gives up the area's memory and descriptors, and leaves its files.
func (a *area) release() {
	for _, s := range a.segments {
		if s.data != nil {
			s.unmap()
		}
	}
	a.closeIndex()
	_ = a.dir.Close()
}

// fillWithZeros is allocate for systems that have no quicker way.
func fillWithZeros(file *os.File, size int64) error {
	zeros := make([]byte, min(size, 1<<20))
	for size > 0 {
		n, err := file.Write(zeros[:min(size, int64(len(zeros)))])
		if err != nil {
			return err
		}
		size -= int64(n)
	}
	return nil
}
