package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"cached/internal/disk"
	"cached/internal/engine"
)

// twoDisks is an instance whose second disk can break.
type twoDisks struct {
	*instance
	dirs  [2]string
	files faultyFS
	short atomic.Bool // of descriptors for the second
}

const pagesOnDisks = 10

// newTwoDisks leaves the even pages on the first disk, and the odd ones on the second.
func newTwoDisks(t *testing.T) *twoDisks {
	d := &twoDisks{instance: newInstance(t), dirs: [2]string{filepath.Join(t.TempDir(), "a"), filepath.Join(t.TempDir(), "b")}}
	s := d.run(d.dirs[:]...)
	defer s.Close()
	for i := range pagesOnDisks {
		s.expect(fmt.Sprint("/", i), fmt.Sprint("200 ", i+1))
	}
	return d
}

func (d *twoDisks) OpenDir(path string) (disk.Dir, error) {
	if path == d.dirs[1] && d.short.Load() {
		return nil, syscall.EMFILE
	}
	if path == d.dirs[1] {
		return d.files.OpenDir(path)
	}
	return disk.OS{}.OpenDir(path)
}

func (d *twoDisks) run(dirs ...string) *site {
	config := d.config("")
	var args []string
	for _, dir := range dirs {
		args = append(args, "disk,"+dir+",16m")
	}
	var err error
	config.Stores, err = engine.ParseStores(args, 8<<20)
	d.must(err)
	config.DiskFS = d
	return readySite(d.t, config)
}

func (s *site) expectObjects(n int) {
	s.t.Helper()
	s.await("stats n_object", fmt.Sprintf(`200 \S+ +%d `, n))
}

func TestDisksShareTheObjects(t *testing.T) {
	t.Parallel()
	d := newTwoDisks(t)
	s := d.run(d.dirs[1], d.dirs[0]) // Their order is of no account.
	s.expectObjects(pagesOnDisks)
	s.await("stats DISK.*.g_objects", `200 DISK.disk.g_objects +5 .*DISK.disk2.g_objects +5 `)
	s.ask("storage.list -j", `200 .*"disk2".*"objects": ?5`)
	s.ask("ban req.http.host == example.com && req.url ~ ^/[45]", "200 ")
	s.Close()

	// As in a new container.
	d.must(os.RemoveAll(d.workDir))
	s = d.run(d.dirs[:]...)
	s.expect("/7", "200 8")
	s.expect("/8", "200 9")
	s.expect("/4", "200 1")
	s.expect("/5", "200 2")
}

func TestLostDiskCostsOnlyItsObjects(t *testing.T) {
	t.Parallel()
	invalidate := func(s *site) {
		s.ask("tag.purge page2 page3", "200 ")
		s.ask("ban req.http.host == example.com && req.url ~ ^/[45]", "200 ")
		s.expect("/8", "200 9")
		s.Close()
	}
	for name, lose := range map[string]func(d *twoDisks){
		"left out": func(d *twoDisks) { invalidate(d.run(d.dirs[0])) },
		"unmounted": func(d *twoDisks) {
			d.must(os.Rename(d.dirs[1], d.dirs[1]+".away"))
			invalidate(d.run(d.dirs[:]...))
			d.putBack(d.dirs[1]+".away", d.dirs[1])
		},
		"out of reach": func(d *twoDisks) {
			d.must(os.Rename(d.dirs[1], d.dirs[1]+".away"))
			d.must(os.WriteFile(d.dirs[1], nil, 0o600))
			s := d.run(d.dirs[:]...)
			s.awaitRoute("/healthz", "200 ok\nwarning: the disk store disk2 has failed")
			invalidate(s)
			d.putBack(d.dirs[1]+".away", d.dirs[1])
		},
		"put back from a copy after a crash": func(d *twoDisks) {
			s := d.run(d.dirs[:]...)
			old := d.copyOf(d.dirs[1])
			s.ask("tag.purge page2 page3", "200 ")
			s.ask("ban req.http.host == example.com && req.url ~ ^/[45]", "200 ")
			state := filepath.Join(d.workDir, stateName)
			crashed, first := d.copyOf(state), d.copyOf(d.dirs[0])
			s.Close()
			d.putBack(crashed, state)
			d.putBack(first, d.dirs[0])
			d.putBack(old, d.dirs[1])
		},
		"broken in a run that crashes": func(d *twoDisks) {
			s := d.run(d.dirs[:]...)
			sound := d.copyOf(d.dirs[1])
			d.files.broken.Store(true)
			s.ask("tag.purge page2 page3", "200 ")
			s.ask("ban req.http.host == example.com && req.url ~ ^/[45]", "200 ")
			state := filepath.Join(d.workDir, stateName)
			crashed, first := d.copyOf(state), d.copyOf(d.dirs[0])
			s.Close()
			d.files.broken.Store(false)
			d.putBack(crashed, state)
			d.putBack(first, d.dirs[0])
			d.putBack(sound, d.dirs[1])
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newTwoDisks(t)
			lose(d)
			s := d.run(d.dirs[:]...)
			s.expect("/6", "200 7")
			s.expect("/8", "200 9")
			for i, path := range []string{"/2", "/3", "/4", "/5", "/9"} {
				s.expect(path, fmt.Sprint("200 ", i+1))
			}
			s.Close()
			d.run(d.dirs[:]...).expect("/9", "200 5")
		})
	}
}

func TestDisksThatWereApartAreNotTrustedWithoutARecord(t *testing.T) {
	t.Parallel()
	d := newTwoDisks(t)
	d.must(os.RemoveAll(d.workDir))
	s := d.run(d.dirs[0])
	s.ask("tag.purge page3", "200 ")
	s.Close()
	d.must(os.RemoveAll(d.workDir))
	d.run(d.dirs[:]...).expect("/3", "200 1")
}

func TestWantOfDescriptorsAtAStartLosesNoDisk(t *testing.T) {
	t.Parallel()
	d := newTwoDisks(t)
	s := d.run(d.dirs[:]...)
	s.ask("stop", "200 ")
	d.short.Store(true)
	s.ask("start", "300 .*too many open files")
	d.short.Store(false)
	s.ask("start", "200 ")
	s.expectObjects(pagesOnDisks)
}
