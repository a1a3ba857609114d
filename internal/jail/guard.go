package jail

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// maxLinks is Linux's own limit on the symbolic links in a path.
const maxLinks = 40

var (
	errPlanted   = errors.New("it is reached by a link that the daemon's user could have made")
	errIrregular = errors.New("it is neither a regular file nor a directory")
)

// openGuarded opens a file for the account with more rights than the account has.
// A link of the account's making could turn those rights on any file, so it walks
// the path itself, by descriptors, which no rename can redirect.
func (a Account) openGuarded(g grant) (*os.File, error) {
	start := "."
	if filepath.IsAbs(g.Name) {
		start = "/"
	}
	dir, err := os.Open(start)
	if err != nil {
		return nil, err
	}
	defer func() { _ = dir.Close() }()
	for rest, links := elements(g.Name), 0; ; {
		name := rest[0]
		rest = rest[1:]
		target, err := a.readLink(dir, name)
		switch {
		case err != nil:
			return nil, err
		case target == "" && len(rest) == 0:
			return a.openEntry(dir, name, g.Access)
		case target == "":
		case links == maxLinks:
			return nil, unix.ELOOP
		default:
			links++
			rest = append(elements(target), rest...)
			name = "."
			if filepath.IsAbs(target) {
				name = "/"
			}
		}
		next, err := openAt(dir, name, directory)
		if err != nil {
			return nil, err
		}
		_ = dir.Close()
		dir = next
	}
}

// elements splits a path into at least one name.
func elements(path string) []string {
	if names := strings.FieldsFunc(path, func(r rune) bool { return r == '/' }); len(names) > 0 {
		return names
	}
	return []string{"."}
}

// readLink returns the target of an entry, or nothing if it is missing or no link.
func (a Account) readLink(dir *os.File, name string) (string, error) {
	var entry unix.Stat_t
	if unix.Fstatat(int(dir.Fd()), name, &entry, unix.AT_SYMLINK_NOFOLLOW) != nil || entry.Mode&unix.S_IFMT != unix.S_IFLNK {
		return "", nil
	}
	if err := a.checkLink(dir, &entry); err != nil {
		return "", err
	}
	target := make([]byte, unix.PathMax)
	n, err := unix.Readlinkat(int(dir.Fd()), name, target)
	return string(target[:max(n, 0)]), err
}

func (a Account) checkLink(dir *os.File, link *unix.Stat_t) error {
	stat, err := fstat(dir)
	if err == nil && a.couldPlant(stat, link) {
		return errPlanted
	}
	return err
}

// openEntry opens the last element of a path.
func (a Account) openEntry(dir *os.File, name string, access Access) (*os.File, error) {
	file, err := openAt(dir, name, access)
	if err != nil {
		return nil, err
	}
	switch stat, statErr := fstat(file); {
	case statErr != nil:
		err = statErr
	case stat.Mode&unix.S_IFMT == unix.S_IFDIR:
	case stat.Mode&unix.S_IFMT != unix.S_IFREG:
		err = errIrregular
	case stat.Nlink != 1:
		err = a.checkLink(dir, stat)
	}
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}

func openAt(dir *os.File, name string, access Access) (*os.File, error) {
	fd, err := unix.Openat(int(dir.Fd()), name, access.flags()|unix.O_NOFOLLOW|unix.O_CLOEXEC, fileMode)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), filepath.Join(dir.Name(), name)), nil
}

func fstat(file *os.File) (*unix.Stat_t, error) {
	stat := new(unix.Stat_t)
	return stat, unix.Fstat(int(file.Fd()), stat)
}
