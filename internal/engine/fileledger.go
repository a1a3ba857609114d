package engine

import (
	"errors"
	"io/fs"
	"iter"
	"maps"
	"net/url"
	"path"
	"strings"
	"time"

	"golang.org/x/time/rate"
)

// A fileLedger keeps each value in a file of the state directory. A change outlasts the
// process once its call has returned, but not a power cut. No two calls may be for one key at once.
type fileLedger struct {
	state   *state
	dir     string
	logging rate.Sometimes
}

// draftSuffix marks a file that is being written. No escaped key ends in it.
const draftSuffix = "%"

func newFileLedger(s *state, dir string) *fileLedger {
	return &fileLedger{state: s, dir: dir, logging: rate.Sometimes{Interval: time.Minute}}
}

func (l *fileLedger) name(key string) string { return path.Join(l.dir, url.PathEscape(key)) }

// do reports whether the work went well. After false it may still be running.
func (l *fileLedger) do(work func() error) bool {
	err := l.state.watchdog.Run("keeping "+l.dir, work)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		l.logging.Do(func() {
			l.state.logger.Warn("cannot keep the "+l.dir+" for the next run", "dir", l.state.root.Name(), "error", err)
		})
	}
	return err == nil
}

// Save keeps value, which the caller must not change.
func (l *fileLedger) Save(key string, value []byte) {
	l.do(func() error {
		root, draft := l.state.root, l.name(key)+draftSuffix
		if err := root.MkdirAll(l.dir, 0o700); err != nil {
			return err
		}
		if err := root.WriteFile(draft, value, 0o600); err != nil {
			return errors.Join(err, root.Remove(draft))
		}
		return root.Rename(draft, l.name(key))
	})
}

func (l *fileLedger) Remove(key string) {
	l.do(func() error { return l.state.root.Remove(l.name(key)) })
}

func (l *fileLedger) Saved() iter.Seq2[string, []byte] {
	saved := make(map[string][]byte)
	read := l.do(func() error {
		root := l.state.root
		entries, err := fs.ReadDir(root.FS(), l.dir)
		for _, entry := range entries {
			name := path.Join(l.dir, entry.Name())
			if strings.HasSuffix(name, draftSuffix) {
				_ = root.Remove(name) // It only takes room.
			} else if key, err := url.PathUnescape(entry.Name()); err == nil {
				saved[key], _ = root.ReadFile(name) // To its owner, that looks like any other damage.
			}
		}
		return err
	})
	if !read {
		return maps.All(map[string][]byte{})
	}
	return maps.All(saved)
}
