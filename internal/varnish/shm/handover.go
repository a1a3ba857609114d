package shm

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"cached/internal/base/fdpass"
)

// Share adds to files what a successor needs for [Inherit].
func (d *Dir) Share(files *fdpass.Files) {
	d.pid.Share(files)
	for name := range d.areaDirs {
		dir, err := d.openAreaDir(name)
		if err != nil {
			continue // Inherit names what it lacks.
		}
		files.AddRoot(name, dir)
		_ = dir.Close() // Nothing is written through a directory.
	}
}

// Inherit is Open for the directory that another process has shared, whose path is in Name. It
// changes nothing there before Announce, which must wait until that process has called Yield.
func Inherit(c Config, files *fdpass.Files) (_ *Dir, err error) {
	d := newDir(c.Name, c)
	d.pid, err = InheritPIDFile(filepath.Join(d.path, pidName), files)
	if err != nil {
		return nil, d.describe(err)
	}
	d.root, err = os.OpenRoot(d.path)
	if err != nil && !errors.Is(err, fs.ErrPermission) {
		return nil, d.describe(err)
	}
	for _, name := range []string{mgtName, childName} {
		d.areaDirs[name], err = files.TakeRoot(name)
		if err != nil {
			return nil, d.describe(err)
		}
	}
	d.collect()
	return d, nil
}

// Yield stops writing, and leaves the files for a successor to replace. Announce and Start take them back.
func (d *Dir) Yield() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stop(true)
	d.releaseMgt()
}

// Disown follows Yield, in place of Close, once the successor has taken over.
func (d *Dir) Disown() {
	if first := d.end(); first {
		_ = d.closeRoots() // Nothing is written through a directory.
		d.pid.Disown()
	}
}

// ClaimPID puts this process's id in the directory's pid file.
func (d *Dir) ClaimPID() error { return d.pid.Claim() }

// Share adds the file, and with it the lock, to files.
func (p *PIDFile) Share(files *fdpass.Files) { files.Add(p.path, p.file) }

// Path returns the file's absolute name.
func (p *PIDFile) Path() string { return p.path }

// InheritPIDFile takes over a pid file that another process has shared, and leaves its content.
func InheritPIDFile(path string, files *fdpass.Files) (*PIDFile, error) {
	file, err := files.Take(path)
	return &PIDFile{file, path}, err
}

// Claim puts this process's id in the file.
func (p *PIDFile) Claim() error {
	id := strconv.Itoa(os.Getpid())
	if _, err := p.file.WriteAt([]byte(id), 0); err != nil {
		return err
	}
	return p.file.Truncate(int64(len(id)))
}

// Disown leaves the file and its lock to the process that has inherited them. Close then does nothing.
func (p *PIDFile) Disown() {
	_ = p.file.Close() // It lives on in the other process.
	p.file = nil
}
