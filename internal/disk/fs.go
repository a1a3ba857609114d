package disk

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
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
	// Free returns the bytes that the file system has left.
	Free() (int64, error)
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
	d.spares.refill(d.File)
	return d, nil
}

type osDir struct {
	*os.File
	names  namespace
	path   string
	locked *os.File
	spares spares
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
	d.spares.close()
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

func (d *osDir) Free() (int64, error) {
	raw, err := d.SyscallConn()
	if err != nil {
		return 0, err
	}
	var stat syscall.Statfs_t
	var statErr error
	err = raw.Control(func(fd uintptr) { statErr = syscall.Fstatfs(int(fd), &stat) })
	return int64(stat.Bavail) * int64(stat.Bsize), errors.Join(err, statErr) //nolint:unconvert // the types vary by system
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
	for spent := false; ; spent = true {
		f, err := d.names.OpenFile(filepath.Join(d.path, name), flag|syscall.O_NOFOLLOW, fileMode)
		if err == nil && !spent {
			d.spares.refill(d.File)
		}
		if !outOfDescriptors(err) {
			return f, err
		}
		if freed := d.spares.spend(); !freed {
			return nil, err
		}
	}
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

func outOfDescriptors(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// isShortage reports whether the machine has run out of something that may come back.
func isShortage(err error) bool {
	return diskFull(err) || outOfDescriptors(err) || errors.Is(err, syscall.EFBIG) ||
		errors.Is(err, syscall.ENOMEM) || errors.Is(err, syscall.ENOBUFS) || errors.Is(err, syscall.EAGAIN)
}
