package disk

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
)

const (
	fileMode = 0o600
	dirMode  = 0o700
)

// ErrLocked means that the directory is open already, in this process or another.
var ErrLocked = errors.New("the directory is in use by another daemon")

// FS is the file system that a store lives on.
type FS interface {
	// OpenDir creates the directory if need be.
	OpenDir(path string) (Dir, error)
}

// Dir is an open directory. Files that it creates are private to their owner.
type Dir interface {
	io.Closer
	// Lock creates a file if need be, and holds a lock on it until Close or the end
	// of the process. The error is ErrLocked if somebody else holds one.
	Lock(name string) error
	// List returns the size of each entry, or -1 if it is not a regular file.
	List() (map[string]int64, error)
	// Protect makes the directory private to its owner.
	Protect() error
	// Open takes the flags of [os.OpenFile].
	Open(name string, flag int) (File, error)
	Remove(name string) error
	// Sync makes the creations and removals so far durable.
	Sync() error

	// Map opens or creates a file that bbolt will map, write and sync by itself.
	Map(name string) (*os.File, error)
	// Commit calls commit, which is one transaction on a mapped file.
	Commit(name string, commit func() error) error
}

// File is an open file, as [os.File] is.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Sync() error
}

// OS is the real file system.
type OS struct {
	// Root, unless nil, is the directory that paths start from.
	Root *os.Root
}

// namespace is what paths lead into: an [os.Root], or the whole machine.
type namespace interface {
	MkdirAll(name string, perm fs.FileMode) error
	OpenFile(name string, flag int, perm fs.FileMode) (*os.File, error)
	Lstat(name string) (fs.FileInfo, error)
	Remove(name string) error
}

type machine struct{}

func (machine) MkdirAll(name string, perm fs.FileMode) error { return os.MkdirAll(name, perm) }
func (machine) Lstat(name string) (fs.FileInfo, error)       { return os.Lstat(name) }
func (machine) Remove(name string) error                     { return os.Remove(name) }

func (machine) OpenFile(name string, flag int, perm fs.FileMode) (*os.File, error) {
	return os.OpenFile(name, flag, perm)
}

// OpenDir implements [FS].
func (o OS) OpenDir(path string) (_ Dir, err error) {
	d := &osDir{names: machine{}, path: path}
	if o.Root != nil {
		d.names = o.Root
	}
	if err := d.names.MkdirAll(path, dirMode); err != nil {
		return nil, err
	}
	d.File, err = d.openSelf()
	if err != nil {
		return nil, err
	}
	return d, nil
}

type osDir struct {
	*os.File
	names  namespace
	path   string
	locked *os.File
}

func (d *osDir) openSelf() (*os.File, error) {
	return d.names.OpenFile(d.path, os.O_RDONLY|syscall.O_DIRECTORY, 0)
}

func (d *osDir) Lock(name string) error {
	f, err := d.open(name, os.O_RDWR|os.O_CREATE)
	if err != nil {
		return err
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		f.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return ErrLocked
		}
		return &fs.PathError{Op: "lock", Path: f.Name(), Err: err}
	}
	d.locked = f
	return nil
}

func (d *osDir) Close() (err error) {
	if f := d.locked; f != nil {
		// A child process may share the descriptor between its fork and its exec.
		err = errors.Join(syscall.Flock(int(f.Fd()), syscall.LOCK_UN), f.Close())
	}
	return errors.Join(err, d.File.Close())
}

func (d *osDir) List() (map[string]int64, error) {
	dir, err := d.openSelf()
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	names, err := dir.Readdirnames(0)
	if err != nil {
		return nil, err
	}
	sizes := make(map[string]int64, len(names))
	for _, name := range names {
		switch info, err := d.names.Lstat(filepath.Join(d.path, name)); {
		case err != nil:
			return nil, err
		case info.Mode().IsRegular():
			sizes[name] = info.Size()
		default:
			sizes[name] = -1
		}
	}
	return sizes, nil
}

func (d *osDir) Protect() error { return d.Chmod(dirMode) }

func (d *osDir) Open(name string, flag int) (File, error) {
	f, err := d.open(name, flag)
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (d *osDir) Map(name string) (*os.File, error) { return d.open(name, os.O_RDWR|os.O_CREATE) }

func (d *osDir) open(name string, flag int) (*os.File, error) {
	return d.names.OpenFile(filepath.Join(d.path, name), flag|syscall.O_NOFOLLOW, fileMode)
}

func (d *osDir) Remove(name string) error { return d.names.Remove(filepath.Join(d.path, name)) }

func (*osDir) Commit(_ string, commit func() error) error { return commit() }

// remove makes sure that a file is gone.
func remove(dir Dir, name string) error {
	if err := dir.Remove(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// readSmall returns the start of a file that should be a few bytes long.
func readSmall(dir Dir, name string) ([]byte, error) {
	f, err := dir.Open(name, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	buf := make([]byte, 256)
	n, err := f.ReadAt(buf, 0)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return buf[:n], err
}

// writeSmall makes a file durable, with its name and content.
func writeSmall(dir Dir, name string, content []byte) error {
	f, err := dir.Open(name, os.O_RDWR|os.O_CREATE)
	if err != nil {
		return err
	}
	defer f.Close()
	// To write what is there already could fail on a full disk.
	if old, err := readSmall(dir, name); err != nil || !bytes.Equal(old, content) {
		if _, err := f.WriteAt(content, 0); err != nil {
			return err
		}
	}
	if err := f.Sync(); err != nil {
		return err
	}
	return dir.Sync()
}

func diskFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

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
