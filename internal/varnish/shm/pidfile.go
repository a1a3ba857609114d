package shm

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"time"

	"cached/internal/base/fspath"

	"golang.org/x/sys/unix"
)

// ReadArgs holds the lock for an instant to learn that nobody else does, so a
// starting daemon does not give up at the first refusal.
const (
	lockAttempts = 5
	lockPause    = 10 * time.Millisecond
)

// A PIDFile holds this process's id, under the same kind of lock that varnishd
// takes. The system drops the lock when the process ends, however it ends.
type PIDFile struct {
	file *os.File
	path string
}

// LockPIDFile creates or takes over a pid file, unless a running daemon holds it.
func LockPIDFile(path string) (*PIDFile, error) {
	p, err := lockPIDFile(path)
	//nolint:staticcheck // Varnish's wording, which scripts match
	switch {
	case errors.Is(err, unix.EWOULDBLOCK):
		return nil, fmt.Errorf("Varnishd is already running (pid=%s) (pidfile=%s)", readPID(path), path)
	case err != nil:
		return nil, fmt.Errorf("Could not open pid-file (%s): %w", path, err)
	}
	return p, nil
}

func lockPIDFile(path string) (*PIDFile, error) {
	path, err := fspath.Abs(path)
	if err != nil {
		return nil, err
	}
	file, err := openLocked(path)
	for attempt := 1; errors.Is(err, unix.EWOULDBLOCK) && attempt < lockAttempts; attempt++ {
		time.Sleep(lockPause)
		file, err = openLocked(path)
	}
	if err != nil {
		return nil, err
	}
	p := &PIDFile{file, path}
	if err := p.Claim(); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return p, nil
}

func openLocked(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o644)
	if err != nil {
		return nil, err
	}
	err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if err == nil && !isAt(file, path) {
		// Its last holder removed it between our open and our lock.
		err = unix.EWOULDBLOCK
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func isAt(file *os.File, path string) bool {
	opened, err := file.Stat()
	if err != nil {
		return false
	}
	named, err := os.Lstat(path)
	return err == nil && os.SameFile(opened, named)
}

// readPID returns the process id in a pid file, for a message.
func readPID(path string) string {
	file, err := os.Open(path)
	if err != nil {
		return "unknown"
	}
	defer file.Close()
	text, _ := io.ReadAll(io.LimitReader(file, 32))
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return "unknown"
	}
	return strconv.Itoa(pid)
}

// Close removes the file and unlocks it. A daemon that has given up root may be
// unable to remove it, and leaves it empty.
func (p *PIDFile) Close() error {
	if p.file == nil {
		return nil
	}
	err := fs.ErrNotExist
	if isAt(p.file, p.path) {
		err = os.Remove(p.path)
	}
	if err != nil {
		err = p.file.Truncate(0)
	}
	return errors.Join(err, p.file.Close())
}

// abandoned reports whether it is certain that no daemon holds a pid file.
// Unlike signalling the pid, this works from another container.
func abandoned(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	defer file.Close()
	return unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB) == nil
}
