// Package jail gives up root, and keeps within reach the files that the daemon
// opened before it did.
//
// A secret, a key or a log that only root may open is the rule, and each gets
// replaced while the daemon runs. So a second process, the opener, keeps the
// right to pass over file permissions. It gets a list of names while the daemon
// is still root. From then on it takes only a number in that list, and answers
// with a descriptor. It ends when the daemon does.
//
// The order of calls is Prepare, the first openings, Enter, and Close. A nil
// *Jail stands for no change of user, and opens files as package os does.
package jail

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// A Jail is the account that a daemon runs as once its sockets are open.
type Jail struct {
	Account

	mu      sync.Mutex // held during an exchange with the opener
	opener  *opener
	grants  []grant
	entered bool
}

// An Access is a way to open a file.
type Access int

// The kinds of Access.
const (
	Read   Access = iota // never waits for a named pipe's writer
	Append               // creates a missing file
	directory
)

const fileMode = 0o640

func (a Access) flags() int {
	return unix.O_NONBLOCK | unix.O_NOCTTY | [...]int{
		Read:      os.O_RDONLY,
		Append:    os.O_WRONLY | os.O_APPEND | os.O_CREATE,
		directory: os.O_RDONLY | unix.O_DIRECTORY,
	}[a]
}

func (a Access) open(name string) (*os.File, error) { return os.OpenFile(name, a.flags(), fileMode) }

// A grant is something that the opener will do.
type grant struct {
	Name   string
	Access Access
}

// ChangesUser reports whether Enter has anything to do.
func (j *Jail) ChangesUser() bool { return j != nil && j.UID != os.Geteuid() }

// Prepare starts the opener, which also proves that the user can be changed.
func (j *Jail) Prepare() (err error) {
	if !j.ChangesUser() {
		return nil
	}
	j.opener, err = startOpener(j.Account)
	if err != nil {
		return j.describe(err)
	}
	return nil
}

func (j *Jail) describe(err error) error {
	return fmt.Errorf("cannot give up root for the user %s (-j unix,user=NAME names another, and -j none keeps root): %w", j.Name, err)
}

// Enter gives up root for good.
func (j *Jail) Enter() error {
	if !j.ChangesUser() {
		return nil
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.entered = true
	if os.Getenv("SSL_CERT_FILE")+os.Getenv("SSL_CERT_DIR") != "" {
		_, _ = x509.SystemCertPool() // Go reads these files once, at their first use, which would be too late.
	}
	if err := errors.Join(j.opener.seal(j.grants), j.become()); err != nil {
		return j.describe(err)
	}
	return nil
}

// Close ends the opener.
func (j *Jail) Close() error {
	if j == nil || j.opener == nil {
		return nil
	}
	return j.opener.close()
}

// OpenFunc returns a function that opens files. Any name that it is given before
// Enter, it can open afterwards too, whoever owns the file by then.
func (j *Jail) OpenFunc(access Access) func(name string) (*os.File, error) {
	if !j.ChangesUser() {
		return access.open
	}
	return func(name string) (*os.File, error) {
		file, err := access.open(name)
		j.mu.Lock()
		defer j.mu.Unlock()
		switch number := slices.Index(j.grants, grant{name, access}); {
		case !j.entered && number < 0:
			j.grants = append(j.grants, grant{name, access})
		case j.entered && number >= 0 && errors.Is(err, fs.ErrPermission):
			return j.opener.open(number, name)
		}
		return file, err
	}
}

// Adopt creates a private directory if it is missing, and gives it to the account with
// the regular files in it, which a run as another user may have left. Call it before
// Enter, and only for a directory that holds nothing but the daemon's own.
func (j *Jail) Adopt(path string) error {
	if _, err := os.Stat(path); err != nil {
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := os.Mkdir(path, 0o700); err != nil {
			return err
		}
	}
	if !j.ChangesUser() {
		return nil
	}
	dir, err := j.openGuarded(grant{path, directory})
	if errors.Is(err, errPlanted) {
		return nil // The account has chosen the place, so its own rights must do.
	} else if err != nil {
		return &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer dir.Close()
	entries, err := dir.ReadDir(-1)
	for _, entry := range entries {
		if err == nil && entry.Type().IsRegular() {
			err = j.adoptFile(dir, entry.Name())
		}
	}
	if err != nil {
		return err
	}
	return j.chown(dir)
}

func (a Account) adoptFile(dir *os.File, name string) error {
	file, err := a.openEntry(dir, name, Read)
	if errors.Is(err, errPlanted) {
		return nil
	} else if err != nil {
		return &fs.PathError{Op: "open", Path: filepath.Join(dir.Name(), name), Err: err}
	}
	defer file.Close()
	return a.chown(file)
}

// chown leaves the group of a file that is the account's already.
func (a Account) chown(file *os.File) error {
	if stat, err := fstat(file); err != nil || int(stat.Uid) == a.UID {
		return err
	}
	return file.Chown(a.UID, a.GID)
}
