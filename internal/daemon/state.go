package daemon

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"cached/internal/jail"
)

// stateName is the state directory within a work directory.
const stateName = "_.state"

// A state is the directory through which an instance's runs learn of one another,
// whichever stores they use. The work directory's lock covers it.
type state struct {
	root   *os.Root // which works even where the jail's user cannot reach the path
	logger *slog.Logger

	mu   sync.Mutex
	last *runRecord // nil before the first run
}

// openState uses the work directory, unless a reboot would empty that.
func (d *Daemon) openState(context.Context) error {
	s, err := d.openStateIn(d.WorkDir(), stateName)
	if err != nil {
		return err
	}
	d.state = s
	if !inMemory(d.WorkDir()) {
		return nil
	}
	needed := d.disk != nil || d.clustered()
	switch lasting, err := d.openLastingState(needed); {
	case err == nil:
		if lasting.last == nil {
			lasting.last = s.last
		}
		d.state = lasting
	case needed:
		d.logger.Warn("the work directory is in memory, and there is no other place for what must outlast a reboot",
			"error", err, "hint", "set STATE_DIRECTORY to a directory on a disk")
	}
	return nil
}

// openLastingState leaves nothing behind for a daemon that has never needed it.
func (d *Daemon) openLastingState(create bool) (*state, error) {
	parent, err := stateDir(systemStateDir)
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256([]byte(d.WorkDir()))
	name := fmt.Sprintf("instance-%.64s-%x", filepath.Base(d.WorkDir()), sum[:8])
	if create {
		err = os.MkdirAll(parent, 0o755)
	} else {
		_, err = os.Stat(filepath.Join(parent, name))
	}
	if err != nil {
		return nil, err
	}
	return d.openStateIn(parent, name)
}

func (d *Daemon) openStateIn(parent, name string) (*state, error) {
	root, err := openPrivate(parent, name)
	if err == nil {
		d.own(root)
		err = handOver(root, d.config.Jail)
	}
	if err != nil {
		return nil, fmt.Errorf("the state directory %s: %w", filepath.Join(parent, name), err)
	}
	s := &state{root: root, logger: d.logger}
	s.last = s.read()
	return s, nil
}

// openPrivate opens or creates a private directory, and follows no link out of parent.
func openPrivate(parent, name string) (*os.Root, error) {
	above, err := os.OpenRoot(parent)
	if err != nil {
		return nil, err
	}
	defer above.Close()
	if err := above.Mkdir(name, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	root, err := above.OpenRoot(name)
	if !errors.Is(err, fs.ErrPermission) {
		return root, err
	}
	// It is another user's, as after a run with sudo. An empty record says that
	// there was a run, of which nothing is known.
	if err := above.Rename(name, name+"."+rand.Text()); err != nil {
		return nil, err
	}
	if err := errors.Join(above.Mkdir(name, 0o700), above.WriteFile(filepath.Join(name, recordName), nil, 0o600)); err != nil {
		return nil, err
	}
	return above.OpenRoot(name)
}

// handOver gives the jail's user a directory, with what runs as another user left in it.
func handOver(root *os.Root, j *jail.Jail) error {
	if !j.ChangesUser() {
		return nil
	}
	return fs.WalkDir(root.FS(), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		file, err := root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
		if err != nil {
			return err
		}
		defer file.Close()
		info, err := file.Stat()
		if err != nil {
			return err
		}
		// A file with a second name may be someone else's.
		if stat, ok := info.Sys().(*syscall.Stat_t); !ok || !info.IsDir() && stat.Nlink > 1 {
			return nil
		}
		return file.Chown(j.UID, j.GID)
	})
}
