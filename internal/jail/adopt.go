package jail

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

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
