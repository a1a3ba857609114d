package shm

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"cached/internal/base/fspath"

	"golang.org/x/sys/unix"
)

// Debian's Varnish tools have these compiled in, or are run with them.
const (
	systemDir    = "/var/lib/varnish"
	defaultName  = "varnishd"
	readersGroup = "varnish"
)

// NameVariable is the environment variable that stands for -n, in the daemon and in every tool.
const NameVariable = "VARNISH_DEFAULT_N"

// places are the directories under which a user's named instances may be.
type places struct {
	system  string
	private string // for a user who cannot write to system
	uid     int
}

func systemPlaces() places {
	uid := os.Geteuid()
	// Not $XDG_RUNTIME_DIR: it is missing under cron and removed at logout.
	return places{systemDir, filepath.Join(os.TempDir(), "cached-"+strconv.Itoa(uid)), uid}
}

// create makes the work directory for a value of -n. Even with an error, it
// returns the path that it tried.
func (p places) create(name string) (string, error) {
	if filepath.IsAbs(name) {
		path, _ := fspath.Abs(name) // Only a relative name can fail.
		return path, makeWorkDir(path)
	}
	name = cmp.Or(name, defaultName)
	path := filepath.Join(p.system, name)
	err := makeWorkDir(path)
	if !errors.Is(err, fs.ErrPermission) && !errors.Is(err, syscall.EROFS) {
		return path, err
	}

	path = filepath.Join(p.private, name)
	if err := os.Mkdir(p.private, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return path, err
	}
	if err := p.checkPrivate(); err != nil {
		return path, err
	}
	return path, makeWorkDir(path)
}

// candidates lists where a daemon started with this -n may be, likeliest first.
func (p places) candidates(name string) []string {
	if filepath.IsAbs(name) {
		path, _ := fspath.Abs(name)
		return []string{path}
	}
	name = cmp.Or(name, defaultName)
	system, private := filepath.Join(p.system, name), filepath.Join(p.private, name)
	switch {
	case p.checkPrivate() != nil:
		return []string{system}
	case p.uid == 0:
		return []string{system, private}
	default:
		return []string{private, system}
	}
}

// checkPrivate refuses a private directory that someone else could have
// planted: its files say where to send admin commands, and with which secret.
func (p places) checkPrivate() error {
	var st unix.Stat_t
	if err := unix.Lstat(p.private, &st); err != nil {
		return &fs.PathError{Op: "lstat", Path: p.private, Err: err}
	}
	if st.Mode&unix.S_IFMT != unix.S_IFDIR || int(st.Uid) != p.uid || st.Mode&0o077 != 0 {
		return fmt.Errorf("%s must be a directory that only user %d can use; remove it, or give -n an absolute path", p.private, p.uid)
	}
	return nil
}

// makeWorkDir ensures that path is a directory that this process can write to.
func makeWorkDir(path string) error {
	_, missing := os.Stat(path)
	if err := os.MkdirAll(path, 0o755); err != nil {
		return err
	}
	if missing != nil {
		// A strict umask must not lock the readers out.
		return os.Chmod(path, 0o755)
	}
	return unix.Access(path, unix.W_OK|unix.X_OK)
}

// An Owner is the user who writes shared memory and the group that may read it.
type Owner struct{ UID, GID int }

// effectiveOwner decides who gets the areas; nil leaves them to this process.
// A daemon that stays root lets the varnish group read them, because that is
// how a packaged varnishncsa or exporter runs.
func effectiveOwner(configured *Owner) *Owner {
	if configured != nil || os.Geteuid() != 0 {
		return configured
	}
	group, err := user.LookupGroup(readersGroup)
	if err != nil {
		return nil
	}
	gid, err := strconv.Atoi(group.Gid)
	if err != nil {
		return nil
	}
	return &Owner{UID: 0, GID: gid}
}
