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
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Jail is the account that a daemon runs as once its sockets are open.
type Jail struct {
	Account
	// hugePages is the option transparent_hugepage of -j linux, or empty.
	hugePages string

	mu                sync.Mutex // held during an exchange with the opener
	opener            *opener
	grants            []grant
	entered, disowned bool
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
	if j != nil && j.hugePages != "" && j.hugePages != "ignore" {
		if err := allowHugePages(j.hugePages == "enable"); err != nil && j.hugePages != "try-disable" {
			return fmt.Errorf("-j linux: cannot %s transparent huge pages: %w", j.hugePages, err)
		}
	}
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
	switch {
	case j == nil || j.opener == nil:
		return nil
	case j.disowned:
		return j.opener.socket.Close()
	}
	return j.opener.close()
}

// OpenFunc returns a function that opens files. Any name that it is given before
// Enter, it can open afterwards too, whoever owns the file by then.
func (j *Jail) OpenFunc(access Access) func(name string) (*os.File, error) {
	if !j.ChangesUser() && (j == nil || j.opener == nil) {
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

// spareID serves where none of the usual accounts exists. The container image uses it
// too. The user nobody would share the log and the disk store with other programs.
const spareID = 65532

// An Account is a user with its groups.
type Account struct {
	Name     string
	UID, GID int
	Groups   []int // supplementary
}

// Parse reads a -j argument, which is empty if none was given. It returns nil if
// the process is to stay as it is.
func Parse(arg string) (*Jail, error) {
	fields := strings.Split(arg, ",")
	kind := fields[0]
	switch {
	case arg == "none", arg == "" && os.Geteuid() != 0:
		return nil, nil
	case arg == "":
		return &Jail{Account: defaultAccount()}, nil
	case kind == "none":
		return nil, errors.New("-j none takes no options")
	case kind != "unix" && kind != "linux":
		return nil, fmt.Errorf("Unknown jail method %q: use linux, unix or none", kind) //nolint:staticcheck // Varnish's wording
	}
	var name, worker, hugePages string
	for _, option := range fields[1:] {
		switch key, value, _ := strings.Cut(option, "="); key {
		case "user":
			name = value
		case "workuser":
			worker = value
		case "ccgroup": // there is no C compiler to give a group to
		case "transparent_hugepage":
			if kind != "linux" {
				return nil, fmt.Errorf("-j %s: unknown sub-argument '%s'", kind, option)
			}
			if !slices.Contains([]string{"ignore", "enable", "disable", "try-disable"}, value) {
				return nil, fmt.Errorf("-j linux: unknown value '%s' for argument transparent_hugepage: use ignore, enable, disable or try-disable", value)
			}
			hugePages = value
		default:
			return nil, fmt.Errorf("-j %s: unknown sub-argument '%s'", kind, option)
		}
	}
	// Varnish serves requests as the work user, and we do little else.
	account, err := lookup(cmp.Or(worker, name, "varnish"))
	if err != nil {
		return nil, fmt.Errorf("-j %s: %w", kind, err)
	}
	if self := os.Geteuid(); self != 0 && self != account.UID {
		return nil, fmt.Errorf("-j %s: must be root to become %s", kind, account.Name)
	}
	return &Jail{Account: account, hugePages: hugePages}, nil
}

// defaultAccount prefers our package's account to those of Varnish's worker and manager.
func defaultAccount() Account {
	account := Account{Name: strconv.Itoa(spareID), UID: spareID, GID: spareID}
	for _, name := range []string{"cached", "vcache", "varnish"} {
		if found, err := lookup(name); err == nil && found.UID != 0 {
			account = found
			break
		}
	}
	// A packaged varnishncsa or exporter reads the log through this group.
	if group, err := user.LookupGroup("varnish"); err == nil {
		if gid, err := strconv.Atoi(group.Gid); err == nil {
			account.GID = gid
		}
	}
	return account
}

func lookup(name string) (Account, error) {
	account, err := user.Lookup(name)
	if err != nil {
		return Account{}, fmt.Errorf("user not found (%s): %w", name, err)
	}
	groups, err := account.GroupIds()
	if err != nil {
		return Account{}, fmt.Errorf("groups of %s: %w", name, err)
	}
	var ids []int
	for _, text := range append([]string{account.Uid, account.Gid}, groups...) {
		id, err := strconv.Atoi(text)
		if err != nil {
			return Account{}, fmt.Errorf("ids of %s: %w", name, err)
		}
		ids = append(ids, id)
	}
	return Account{Name: name, UID: ids[0], GID: ids[1], Groups: ids[2:]}, nil
}

// become changes the user for good, in every thread of the process.
func (a Account) become() error {
	if err := syscall.Setgroups(a.Groups); err != nil {
		return os.NewSyscallError("setgroups", err)
	}
	if err := syscall.Setgid(a.GID); err != nil {
		return os.NewSyscallError("setgid", err)
	}
	return os.NewSyscallError("setuid", syscall.Setuid(a.UID))
}

// couldPlant reports whether the account could have put an entry in its directory.
func (a Account) couldPlant(dir, entry *unix.Stat_t) bool {
	member := int(dir.Gid) == a.GID || slices.Contains(a.Groups, int(dir.Gid))
	writable := dir.Mode&unix.S_IWOTH != 0 || member && dir.Mode&unix.S_IWGRP != 0
	// In a sticky directory, such as /tmp, it can add hard links to the files of others, but not move them.
	shielded := dir.Mode&unix.S_ISVTX != 0 && int(entry.Uid) != a.UID && entry.Nlink == 1
	return int(dir.Uid) == a.UID || writable && !shielded
}
