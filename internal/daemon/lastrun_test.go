package daemon

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"cached/internal/test/rig"
)

// The state directory within a work directory, and its record of the last run.
const stateName, recordName = "_.state", "last-run"

// An instance is a work directory that daemons use one after another.
type instance struct {
	t       *testing.T
	workDir string
}

func newInstance(t *testing.T) *instance { return &instance{t, t.TempDir()} }

// config has a disk store in dir, unless that is empty.
func (i *instance) config(dir string) Config {
	config := testConfig(i.t)
	if dir != "" {
		config = diskConfig(i.t, dir)
	}
	config.WorkDir = i.workDir
	return config
}

// visit runs a daemon that must restore so many objects, and leaves it one.
func (i *instance) visit(dir, restored string) {
	i.t.Helper()
	s := readySite(i.t, i.config(dir))
	defer s.Close()
	s.ask("stats n_object", `200 \S+ +`+restored+" ")
	s.expect("/a", "200 1")
}

func (i *instance) must(err error) {
	i.t.Helper()
	if err != nil {
		i.t.Fatal(err)
	}
}

// copyOf returns a copy of a directory, which is what a crash would leave of it.
func (i *instance) copyOf(dir string) string {
	duplicate := filepath.Join(i.t.TempDir(), "copy")
	i.must(os.CopyFS(duplicate, os.DirFS(dir)))
	return duplicate
}

func (i *instance) putBack(duplicate, dir string) {
	i.must(os.RemoveAll(dir))
	i.must(os.Rename(duplicate, dir))
}

func TestStoreThatMissedARunStartsCold(t *testing.T) {
	t.Parallel()
	for name, meanwhile := range map[string]func(i *instance, dir string){
		"a run without a store":    func(i *instance, _ string) { i.visit("", "0") },
		"a run with another store": func(i *instance, _ string) { i.visit(i.t.TempDir(), "0") },
		"a run while it was unmounted": func(i *instance, dir string) {
			i.must(os.Rename(dir, dir+".away"))
			i.visit("", "0")
			i.must(os.Rename(dir+".away", dir))
		},
		"a run whose work directory is gone": func(i *instance, _ string) {
			i.visit("", "0")
			i.must(os.RemoveAll(i.workDir))
		},
		"a run that knew of no store": func(i *instance, _ string) {
			i.must(os.RemoveAll(i.workDir))
			i.visit("", "0")
		},
		"a run whose record is damaged": func(i *instance, _ string) {
			i.must(os.Truncate(filepath.Join(i.workDir, stateName, recordName), 0))
		},
		"a run after its backup": func(i *instance, dir string) {
			backup := i.copyOf(dir)
			i.visit(dir, "1")
			i.putBack(backup, dir)
		},
		"the rest of the run of its backup": func(i *instance, dir string) {
			s := readySite(i.t, i.config(dir))
			backup := i.copyOf(dir)
			s.Close()
			i.putBack(backup, dir)
		},
		"a purge after its backup and then a crash": func(i *instance, dir string) {
			s := readySite(i.t, i.config(dir))
			backup := i.copyOf(dir)
			s.ask("ban.now req.url == /a", "200 ")
			state := filepath.Join(i.workDir, stateName)
			crashed := i.copyOf(state)
			s.Close()
			i.putBack(crashed, state)
			i.putBack(backup, dir)
		},
		"a run in which its disk broke": func(i *instance, dir string) {
			config, files := i.config(dir), new(faultyFS)
			config.DiskFS = files
			s := readySite(i.t, config)
			files.broken.Store(true)
			s.ask("ban req.url == /a", "300 ")
			state := filepath.Join(i.workDir, stateName)
			crashed := i.copyOf(state)
			s.Close()
			i.putBack(crashed, state)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			i, dir := newInstance(t), filepath.Join(t.TempDir(), "store")
			i.visit(dir, "0")
			meanwhile(i, dir)
			i.visit(dir, "0")
			i.visit(dir, "1")
		})
	}
}

func TestStoreThatMissedNothingStartsWarm(t *testing.T) {
	t.Parallel()
	i, dir := newInstance(t), filepath.Join(t.TempDir(), "store")
	i.visit(dir, "0")
	i.must(os.Rename(dir, dir+".moved"))
	dir += ".moved"
	i.visit(dir, "1")

	// As in a new container.
	i.must(os.RemoveAll(i.workDir))
	i.visit(dir, "1")

	// As after a crash between the store's commit and the record.
	state := filepath.Join(i.workDir, stateName)
	s := readySite(t, i.config(dir))
	before := i.copyOf(state)
	s.Close()
	i.putBack(before, state)
	i.visit(dir, "1")

	// As on a full disk, where no new file can be written.
	i.must(os.Mkdir(filepath.Join(state, recordName+".new"), 0o700))
	i.visit(dir, "1")
	i.visit(dir, "1")
}

func TestStateOutlastsAWorkDirectoryInMemory(t *testing.T) {
	workDir, err := os.MkdirTemp("/dev/shm", "cached-test")
	if err != nil {
		t.Skip("there is no tmpfs:", err)
	}
	t.Cleanup(func() { os.RemoveAll(workDir) })
	lasting := t.TempDir()
	t.Setenv("STATE_DIRECTORY", lasting)
	i, dir := &instance{t, workDir}, t.TempDir()
	i.visit("", "0")
	if entries, _ := os.ReadDir(lasting); len(entries) > 0 {
		t.Errorf("a daemon without a disk store or a cluster left %v", entries)
	}
	for _, run := range [][2]string{{dir, "0"}, {dir, "1"}, {"", "0"}, {dir, "0"}} {
		i.must(os.RemoveAll(workDir))
		i.visit(run[0], run[1])
	}
}

func TestStateOfAnotherUserIsSetAside(t *testing.T) {
	t.Parallel()
	if os.Geteuid() == 0 {
		t.Skip("root can read everything")
	}
	i, dir := newInstance(t), t.TempDir()
	i.visit(dir, "0")
	i.must(os.Chmod(filepath.Join(i.workDir, stateName), 0))
	i.visit(dir, "0")
	i.visit(dir, "1")
	aside, _ := filepath.Glob(filepath.Join(i.workDir, stateName+".*"))
	for _, name := range aside {
		i.must(os.Chmod(name, 0o700)) // so that it can be removed
	}
}

// node returns the settings of a node that reaches nats, or is locked out of it.
func (i *instance) node(nats *rig.NATS, dir string, reaches bool) Config {
	config := asNode(i.config(dir), nats, "edge")
	config.Cluster.Heartbeat = 100 * time.Millisecond
	if !reaches {
		config.Cluster.URLs = []string{nats.Address}
	}
	return config
}

func TestUnsentInvalidationsOutlastARestart(t *testing.T) {
	t.Parallel()
	const exact, flush = "200 2", "200 4"
	for name, c := range map[string]struct {
		before, after string // the stores' names
		bystander     string
	}{
		"without a store":            {"", "", exact},
		"with a store":               {"a", "a", exact},
		"with a store and then none": {"a", "", flush},
		"with none and then a store": {"", "a", flush},
		"with two stores":            {"a", "b", flush},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nats, i := startNATS(t), newInstance(t)
			dirs := map[string]string{"a": t.TempDir(), "b": t.TempDir()}
			other := readySite(t, asNode(testConfig(t), nats, "other"))
			other.expect("/1", "200 1")
			other.expect("/2", "200 2")

			s := newSite(t, i.node(nats, dirs[c.before], false))
			s.ask("tag.purge page1", "200 ")
			s.ask("stop", "200 $")
			s.ask("start", "200 $")
			s.Close()
			s = readySite(t, i.node(nats, dirs[c.after], true))
			s.await("cluster.sync", "200 Applied on 2 nodes")
			other.expect("/1", "200 3")
			other.expect("/2", c.bystander)

			// With nothing unsent, a change of store is no concern of the others.
			s.Close()
			readySite(t, i.node(nats, dirs[c.before], true)).await("cluster.sync", "200 Applied on 2 nodes")
			other.expect("/2", c.bystander)
		})
	}
}

func TestRunThatCannotWriteItsRecordLeavesTheStoreWarm(t *testing.T) {
	t.Parallel()
	i, dir := newInstance(t), filepath.Join(t.TempDir(), "store")
	i.visit(dir, "0")
	s := readySite(t, i.config(dir))
	record := filepath.Join(i.workDir, stateName, recordName)
	i.must(os.Rename(record, record+".away"))
	i.must(os.Mkdir(record, 0o700))
	s.ask("stop", "200 ")
	s.ask("start", "200 ")
	s.Close()
	i.putBack(record+".away", record)
	i.visit(dir, "1")
}
