// Package fdpass passes open files to another process, over a Unix socket.
//
// A file that has been passed shares its offset, its locks and its blocking mode with the
// original. So nothing here calls File.Fd on a socket, which would make it block for both.
package fdpass

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// Pair returns two connected sockets: one to use, and one for another process.
func Pair() (ours *net.UnixConn, theirs *os.File, err error) {
	syscall.ForkLock.RLock()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err == nil {
		unix.CloseOnExec(pair[0])
		unix.CloseOnExec(pair[1])
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	theirs = os.NewFile(uintptr(pair[1]), "socket")
	ours, err = Socket(os.NewFile(uintptr(pair[0]), "socket"))
	if err != nil {
		return nil, nil, errors.Join(err, theirs.Close())
	}
	return ours, theirs, nil
}

// Socket turns one end of a Pair into a connection, and closes the file.
func Socket(file *os.File) (*net.UnixConn, error) {
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	socket, ok := conn.(*net.UnixConn)
	if !ok {
		return nil, errors.Join(errors.New("the descriptor is no Unix socket"), conn.Close())
	}
	return socket, nil
}

// Files is a set of named files on their way to another process, or from one. Each owner of a
// resource adds its own, and takes them out on the other side. The zero value is empty.
type Files struct {
	named map[string]*os.File
	err   error
}

// Add puts in a copy of a file or a socket. A failure is left to [Files.Err].
func (f *Files) Add(name string, source syscall.Conn) {
	err := control(source, func(fd int) error {
		duplicate, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		if err == nil {
			f.Put(name, os.NewFile(uintptr(duplicate), name))
		}
		return err
	})
	f.fail(name, err)
}

// AddRoot puts in a directory.
func (f *Files) AddRoot(name string, root *os.Root) {
	dir, err := root.Open(".")
	if err == nil {
		f.Put(name, dir)
	}
	f.fail(name, err)
}

// Put puts in a file, which then belongs to the set.
func (f *Files) Put(name string, file *os.File) {
	if f.named == nil {
		f.named = make(map[string]*os.File)
	}
	f.named[name] = file
}

func (f *Files) fail(name string, err error) {
	if err != nil && f.err == nil {
		f.err = fmt.Errorf("passing on %s: %w", name, err)
	}
}

// Err returns the first failure to add a file.
func (f *Files) Err() error { return f.err }

// All yields the files by name.
func (f *Files) All(yield func(name string, file *os.File) bool) {
	for name, file := range f.named {
		if !yield(name, file) {
			return
		}
	}
}

// Take takes out a file, which the caller must close.
func (f *Files) Take(name string) (*os.File, error) {
	file := f.named[name]
	if file == nil {
		return nil, fmt.Errorf("%s was not passed on", name)
	}
	delete(f.named, name)
	return file, nil
}

// TakeRoot takes out a directory.
func (f *Files) TakeRoot(name string) (*os.Root, error) {
	dir, err := f.Take(name)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return OpenRoot(dir)
}

// OpenRoot opens an open directory again, even if this user cannot reach it by its path.
func OpenRoot(dir *os.File) (root *os.Root, err error) {
	err = control(dir, func(fd int) (err error) {
		root, err = os.OpenRoot("/dev/fd/" + strconv.Itoa(fd))
		return err
	})
	return root, err
}

// Close closes the files that are left.
func (f *Files) Close() {
	for _, file := range f.named {
		_ = file.Close() // Nothing was written through the copy.
	}
	f.named = nil
}

func control(source syscall.Conn, use func(fd int) error) error {
	raw, err := source.SyscallConn()
	if err != nil {
		return err
	}
	var useErr error
	err = raw.Control(func(fd uintptr) { useErr = use(int(fd)) })
	return errors.Join(err, useErr)
}
