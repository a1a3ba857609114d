package jail

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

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
	switch kind := fields[0]; {
	case arg == "none", arg == "" && os.Geteuid() != 0:
		return nil, nil
	case arg == "":
		return &Jail{Account: defaultAccount()}, nil
	case kind == "none":
		return nil, errors.New("-j none takes no options")
	case kind != "unix":
		return nil, fmt.Errorf("Unknown jail method %q: use unix or none", kind) //nolint:staticcheck // Varnish's wording
	}
	var name, worker string
	for _, option := range fields[1:] {
		switch key, value, _ := strings.Cut(option, "="); key {
		case "user":
			name = value
		case "workuser":
			worker = value
		case "ccgroup": // there is no C compiler to give a group to
		default:
			return nil, fmt.Errorf("-j unix: unknown sub-argument '%s'", option)
		}
	}
	// Varnish serves requests as the work user, and we do little else.
	account, err := lookup(cmp.Or(worker, name, "varnish"))
	if err != nil {
		return nil, fmt.Errorf("-j unix: %w", err)
	}
	if self := os.Geteuid(); self != 0 && self != account.UID {
		return nil, fmt.Errorf("-j unix: must be root to become %s", account.Name)
	}
	return &Jail{Account: account}, nil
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
