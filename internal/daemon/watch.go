package daemon

import (
	"context"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fsnotify/fsnotify"

	"cached/internal/vcl/registry"
)

const (
	// settleTime is how long changed files must stay as they are before they are loaded.
	settleTime = 500 * time.Millisecond
	// followInterval is how soon the watch notices that a VCL from another file is active.
	followInterval = time.Second
	// pollInterval is how often the files are read without an event. There are none from
	// a network file system, a directory that only root may read, or one not watched yet.
	pollInterval = 5 * time.Second
	// clockSlack allows for the coarse clock that stamps files.
	clockSlack = 20 * time.Millisecond
)

// A vclWatch reloads the active VCL when its files change. That they differ from it is not
// enough: they do after a rollback, which must last.
//
// An event only says when to look. So it does not matter how an editor or Kubernetes goes
// about replacing a file, nor what else happens in its directory.
type vclWatch struct {
	vcls   *registry.Registry
	logger *slog.Logger
	reload func()
	settle time.Duration

	notifier *fsnotify.Watcher // nil if the system has none to spare
	looked   time.Time
	// handled is the files as they were last acted on, and latest as they were last seen.
	handled, latest registry.Snapshot
	latestSince     time.Time
	shared          *atomic.Pointer[registry.Snapshot] // handled, once the reload has ended
}

// newVCLWatch returns a watch for the changes made since a given time.
func newVCLWatch(vcls *registry.Registry, logger *slog.Logger, since time.Time, reload func()) *vclWatch {
	return &vclWatch{vcls: vcls, logger: logger, reload: reload, settle: settleTime, looked: since, shared: new(atomic.Pointer[registry.Snapshot])}
}

// share has the watch go on from what another process has handled, if anything, and keep that up to date for the next.
func (w *vclWatch) share(handled *atomic.Pointer[registry.Snapshot]) {
	w.shared = handled
	if files := handled.Load(); files != nil {
		w.handled = *files
	}
}

func (w *vclWatch) run(ctx context.Context) {
	var events <-chan fsnotify.Event
	var overflows <-chan error
	var err error
	w.notifier, err = fsnotify.NewWatcher()
	if err == nil {
		defer w.notifier.Close()
		events, overflows = w.notifier.Events, w.notifier.Errors
	} else {
		w.logger.Warn("cannot be told of changes to the VCL, so they take longer to apply", "up_to", pollInterval, "error", err)
	}
	if _, ok := w.vcls.ActiveFile(); !ok {
		w.logger.Warn("--watch-vcl has nothing to watch until a VCL from a file is active")
	}
	follow := time.Tick(followInterval)
	for due := time.After(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-due:
			due = nil
			if settling := w.look(); settling {
				due = time.After(w.settle / 4)
			}
			continue
		case <-follow:
			if name, ok := w.vcls.ActiveFile(); (!ok || name == w.handled.Main) && time.Since(w.looked) < pollInterval {
				continue
			}
		case <-events:
		case err := <-overflows:
			w.logger.Debug("changes to the VCL may have gone unreported", "error", err)
		}
		if due == nil { // Later events do not put it off, or a busy directory would do so for ever.
			due = time.After(w.settle / 4)
		}
	}
}

// look reads the files, and reloads if they have changed and settled. It reports whether to look again soon.
func (w *vclWatch) look() (settling bool) {
	defer func() { w.shared.Store(new(w.handled)) }()
	before := w.looked
	w.looked = time.Now()
	files, _ := w.vcls.Snapshot() // Without files, it is empty.
	widened := w.watchDirectories(files.Files)
	if files.Main != w.handled.Main {
		w.handled = files
		if modifiedSince(files.Files, before.Add(-clockSlack)) && !files.Loaded { // before we knew to watch them
			clear(w.handled.Digest[:])
		}
	}
	if files.Digest != w.latest.Digest {
		w.latest, w.latestSince = files, w.looked
	}
	switch {
	case files.Digest == w.handled.Digest:
	case w.looked.Sub(w.latestSince) < w.settle:
		return true
	default:
		w.handled = files
		w.reload()
	}
	return widened // A change may have come between the reading and the watching.
}

func modifiedSince(files []string, since time.Time) bool {
	return slices.ContainsFunc(files, func(name string) bool {
		info, err := os.Stat(name)
		return err == nil && info.ModTime().After(since)
	})
}

// watchDirectories reports whether it has added one. A watch on a file would be lost when that is replaced.
func (w *vclWatch) watchDirectories(files []string) (widened bool) {
	if w.notifier == nil {
		return false
	}
	wanted, watched := directoriesOf(files), w.notifier.WatchList()
	for _, dir := range watched {
		if !wanted[dir] {
			_ = w.notifier.Remove(dir) // It fails if the directory has gone.
		}
		delete(wanted, dir)
	}
	for dir := range wanted {
		err := w.notifier.Add(dir) // Polling covers a failure.
		widened = widened || err == nil
	}
	return widened
}

// directoriesOf returns, by their real names, the directories that hold the files or a link on the way to one.
func directoriesOf(files []string) map[string]bool {
	dirs := make(map[string]bool)
	add := func(dir string) {
		if resolved, err := filepath.EvalSymlinks(dir); err == nil {
			dirs[resolved] = true
		}
	}
	for _, name := range files {
		add(filepath.Dir(name))
		if resolved, err := filepath.EvalSymlinks(name); err == nil {
			add(filepath.Dir(resolved))
		}
		for dir := filepath.Dir(name); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
			if info, err := os.Lstat(dir); err == nil && info.Mode()&fs.ModeSymlink != 0 {
				add(filepath.Dir(dir))
			}
		}
	}
	return dirs
}
