package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// A Jail is the account that a daemon runs as once its sockets are open.
type Jail struct {
	UID, GID int
	Groups   []int // supplementary
}

// ParseJail reads a -j argument. It returns nil for "none".
func ParseJail(arg string) (*Jail, error) {
	fields := strings.Split(arg, ",")
	switch kind := fields[0]; {
	case kind == "none" && len(fields) == 1:
		return nil, nil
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
	return lookupJail(cmp.Or(worker, name, "varnish"))
}

func lookupJail(name string) (*Jail, error) {
	account, err := user.Lookup(name)
	if err != nil {
		return nil, fmt.Errorf("-j unix: user not found (%s): %w", name, err)
	}
	groups, err := account.GroupIds()
	if err != nil {
		return nil, fmt.Errorf("-j unix: groups of %s: %w", name, err)
	}
	var ids []int
	for _, text := range append([]string{account.Uid, account.Gid}, groups...) {
		id, err := strconv.Atoi(text)
		if err != nil {
			return nil, fmt.Errorf("-j unix: ids of %s: %w", name, err)
		}
		ids = append(ids, id)
	}
	if self := os.Geteuid(); self != 0 && self != ids[0] {
		return nil, fmt.Errorf("-j unix: must be root to become %s", name)
	}
	return &Jail{UID: ids[0], GID: ids[1], Groups: ids[2:]}, nil
}

// changesUser reports whether enter has anything to do.
func (j *Jail) changesUser() bool { return j != nil && j.UID != os.Geteuid() }

// enter gives up root for good, in every thread of the process.
func (j *Jail) enter() error {
	if !j.changesUser() {
		return nil
	}
	if err := syscall.Setgroups(j.Groups); err != nil {
		return fmt.Errorf("-j unix: setgroups: %w", err)
	}
	if err := syscall.Setgid(j.GID); err != nil {
		return fmt.Errorf("-j unix: setgid: %w", err)
	}
	if err := syscall.Setuid(j.UID); err != nil {
		return fmt.Errorf("-j unix: setuid: %w", err)
	}
	return nil
}

// makeDirectory creates a private directory for the jail's user, if any. One
// that exists is left as the operator made it.
func (j *Jail) makeDirectory(path string) error {
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); err != nil || !j.changesUser() {
		return err
	}
	return os.Lchown(path, j.UID, j.GID)
}
