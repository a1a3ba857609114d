package engine

import (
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

	"golang.org/x/sys/unix"

	"cached/internal/base/watchdog"
	"cached/internal/disk"
	"cached/internal/jail"
)

// stateName is the state directory within a work directory.
const stateName = "_.state"

// A state is the directory through which an instance's runs learn of one another,
// whichever stores they use. The work directory's lock covers it.
type state struct {
	root        *os.Root // which works even where the jail's user cannot reach the path
	logger      *slog.Logger
	watchdog    watchdog.Watchdog // for writes
	outboxStore *disk.Store       // the latest to be opened in it, under Supervisor.mu

	mu   sync.Mutex
	last *runRecord // nil before the first run
	// sentAll says that the last run was this process's, and left nothing in its outbox.
	sentAll bool
	noted   progress // as last written
}

// openState uses the work directory, unless a reboot would empty that.
func (s *Supervisor) openState() error {
	found, err := s.openStateIn(s.WorkDir.Path(), stateName)
	if err != nil {
		return err
	}
	s.state = found
	if !inMemory(s.WorkDir.Path()) {
		return nil
	}
	needed := s.diskDirs != nil || s.Clustered()
	switch lasting, err := s.openLastingState(needed); {
	case err == nil:
		if lasting.last == nil {
			lasting.last = found.last
		}
		s.state = lasting
	case needed:
		s.Logger.Warn("the work directory is in memory, and there is no other place for what must outlast a reboot",
			"error", err, "hint", "set STATE_DIRECTORY to a directory on a disk")
	}
	return nil
}

// openLastingState leaves nothing behind for a daemon that has never needed it.
func (s *Supervisor) openLastingState(create bool) (*state, error) {
	parent, err := StateDir()
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256([]byte(s.WorkDir.Path()))
	name := fmt.Sprintf("instance-%.64s-%x", filepath.Base(s.WorkDir.Path()), sum[:8])
	if create {
		err = os.MkdirAll(parent, 0o755)
	} else {
		_, err = os.Stat(filepath.Join(parent, name))
	}
	if err != nil {
		return nil, err
	}
	return s.openStateIn(parent, name)
}

func (s *Supervisor) openStateIn(parent, name string) (*state, error) {
	root, err := openPrivate(parent, name)
	if err == nil {
		s.resources = append(s.resources, root)
		err = handOver(root, s.Jail)
	}
	if err != nil {
		return nil, fmt.Errorf("the state directory %s: %w", filepath.Join(parent, name), err)
	}
	found := s.newState(root)
	found.reread()
	return found, nil
}

func (s *Supervisor) newState(root *os.Root) *state {
	return &state{root: root, logger: s.Logger, watchdog: watchdog.Watchdog{Limit: s.DiskPatience, OnPanic: s.ReportPanic}}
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

// systemStateDir is where the Debian package and the container image keep what must last.
const systemStateDir = "/var/lib/cached"

// stateDir returns a directory whose files outlast a reboot: the one that the
// environment names, else the system's if we may write there, else the user's.
func stateDir(system string) (string, error) {
	if dirs := filepath.SplitList(os.Getenv("STATE_DIRECTORY")); len(dirs) > 0 { // from systemd
		return dirs[0], nil
	}
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "cached"), nil
	}
	if err := os.MkdirAll(system, 0o755); err == nil && unix.Access(system, unix.W_OK) == nil {
		return system, nil
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "state", "cached"), err
}

// StateDir returns the directory for what must outlast a reboot.
func StateDir() (string, error) { return stateDir(systemStateDir) }
