package disk

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
)

// database is bbolt, made to report damage as errors and to keep to a size.
// One goroutine at a time writes to it.
type database struct {
	dir  Dir
	file *os.File
	bolt *bolt.DB
	// panicked is set if a panic may have left bbolt's locks held.
	panicked bool
}

// openDatabase opens or creates the catalogue's file, which grows by step.
func openDatabase(dir Dir, step int64) (*database, error) {
	file, err := dir.Map(catalogueName)
	if err != nil {
		return nil, err
	}
	d := &database{dir: dir, file: file}
	info, err := file.Stat()
	if err == nil && info.Size() > 0 {
		err = checkRoots(file, info.Size())
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	err = guard(func() (err error) {
		d.bolt, err = bolt.Open(catalogueName, fileMode, &bolt.Options{
			OpenFile: func(string, int, os.FileMode) (*os.File, error) { return file, nil },
			Timeout:  time.Second,
			PageSize: pageSize,
			// The list stays synced: without it, opening walks every page.
			FreelistType: bolt.FreelistMapType,
		})
		return err
	})
	if err == nil {
		d.bolt.AllocSize = int(step)
		// If a process died within a commit, that must be durable before the pages
		// that it freed are written again.
		err = dir.Commit(catalogueName, d.bolt.Sync)
	}
	if err != nil {
		d.panicked = errors.Is(err, errCorrupt)
		d.close()
		return nil, err
	}
	return d, nil
}

// guard turns a panic, or a fault on mapped memory, into an error.
func guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%w: %v", errCorrupt, p)
		}
	}()
	return f()
}

// view runs a read transaction. It must be short, since a commit that outgrows
// the mapping waits for it.
func (d *database) view(read func(*bolt.Tx) error) error {
	return guard(func() error { return d.bolt.View(read) })
}

// update commits a transaction, unless the file would have to grow beyond limit.
func (d *database) update(limit int64, write func(*bolt.Tx) error) error {
	d.bolt.MaxSize = int(limit)
	err := d.dir.Commit(catalogueName, func() error {
		return guard(func() error { return d.bolt.Update(write) })
	})
	d.panicked = d.panicked || errors.Is(err, errCorrupt)
	return withErrno(err)
}

// withErrno restores the cause of a failure to grow the file on a full disk, which
// bbolt keeps only as text. It grows the file before it writes any page, so such a
// commit can be tried again.
func withErrno(err error) error {
	if err == nil {
		return nil
	}
	text := err.Error()
	if !strings.Contains(text, "file resize error: ") && !strings.Contains(text, "file sync error: ") {
		return err
	}
	for _, errno := range [...]syscall.Errno{syscall.ENOSPC, syscall.EDQUOT} {
		if rest, ok := strings.CutSuffix(text, errno.Error()); ok {
			return fmt.Errorf("%s%w", rest, errno)
		}
	}
	return err
}

// usage describes the database as of its last commit.
type usage struct {
	commit uint64
	file   int64 // the size of the file
	inUse  int64 // the part of it that is not free
}

func (d *database) usage() (u usage, err error) {
	info, err := d.file.Stat()
	if err != nil {
		return u, err
	}
	stats := d.bolt.Stats()
	free := int64(stats.FreePageN+stats.PendingPageN) * pageSize
	err = d.view(func(tx *bolt.Tx) error {
		u = usage{commit: uint64(tx.ID()), file: info.Size(), inUse: tx.Size() - free}
		return nil
	})
	return u, err
}

func (d *database) close() error {
	switch {
	case d.panicked:
		// The mapping cannot be released, and would hold on to the file's blocks and its lock.
		return errors.Join(d.file.Truncate(0), syscall.Flock(int(d.file.Fd()), syscall.LOCK_UN), d.file.Close())
	case d.bolt == nil:
		return nil // bbolt closes the file when it fails to open
	}
	return d.bolt.Close()
}
