package disk

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// addFrame adds an object as version 1 did.
func (f *fixture) addFrame(id, size int) uint64 {
	f.t.Helper()
	must(f.t, f.awaitCatalogue())
	file, slot, start := f.reserve(0, int64(frameHeaderSize+size))
	location, body := locationOf(file.number, slot), noise(uint64(id), size)
	header := frameHeader(location, body)
	must(f.t, f.handles.with(file.number, slot == 0, func(h *handle) error {
		_, err := h.WriteAt(append(header[:], body...), start)
		return err
	}))
	f.mu.Lock()
	file.extents.set(slot, extent{offset: start + frameHeaderSize, length: int64(size)})
	file.dirty = true
	f.mu.Unlock()
	f.Put(location, []byte(recordOf(id, size)))
	return location
}

// version1Store leaves a closed store of version 1, and returns its objects. Others have been deleted.
func version1Store(t *testing.T, config Config, objects int) (*fixture, map[uint64]string) {
	f, want := newFixture(t, config), map[uint64]string{}
	for id := range objects {
		size := []int{100, 2*blockSize + 5, blockSize, blockSize + 1, 3 * blockSize}[id%5]
		switch location := f.addFrame(id, size); id % 7 {
		case 3:
			f.Delete(location)
		case 1:
			f.Patch(location, []byte("OBJECT"))
			want[location] = "OBJECT" + recordOf(id, size)[len("object"):]
		default:
			want[location] = recordOf(id, size)
		}
	}
	must(t, f.Sync())
	must(t, writeSmall(f.dir, formatName, []byte(formatText(1))))
	must(t, f.Close())
	return f, want
}

func (f *fixture) leftToMigrate() (n int) {
	for _, file := range f.filesWhere(func(*bodyFile) bool { return true }) {
		n += len(f.unconverted(file))
	}
	return n
}

func TestMigrationIsInPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, want := version1Store(t, Config{Size: 8 * MinSize}, 20)
		before := f.files()
		f.open()
		f.load()
		time.Sleep(time.Second)
		must(t, f.Close())
		for name, content := range f.files() {
			if _, isBodies := parseBodiesName(name); isBodies && (content[:len(before[name])] != before[name] || len(content) > len(before[name])+100) {
				t.Errorf("%s has changed, or grown from %d to %d bytes", name, len(before[name]), len(content))
			}
		}
		f.open()
		if f.expect(want); f.unmigrated {
			t.Error("there is more to migrate")
		}
	})
}

func TestMigrationOutlastsACrashAtEveryStep(t *testing.T) {
	for _, killed := range []bool{true, false} {
		for step, complete := 1, false; !complete; step++ {
			synctest.Test(t, func(t *testing.T) {
				d := newDisk(tempDir(t), uint64(step))
				f, want := version1Store(t, Config{FS: d, Size: 8 * MinSize}, 5)
				d.killed, d.fuse = killed, step
				f.open()
				f.load()
				time.Sleep(time.Second)
				complete = !d.crashed()

				next := newFixture(t, Config{FS: d.crash(), Size: 8 * MinSize})
				next.expect(want)
				if time.Sleep(time.Second); next.leftToMigrate() > 0 {
					t.Errorf("after a crash at step %d, the migration does not finish", step)
				}
			})
			if t.Failed() {
				t.Fatalf("at step %d, killed %t", step, killed)
			}
		}
	}
}

func TestMigrationFindsDamage(t *testing.T) {
	f, want := version1Store(t, Config{}, 2)
	var damaged uint64
	for location := range want {
		damaged = max(damaged, location)
	}
	f.overwrite(fileOf(damaged), 2*blockSize)
	f.open()
	if err := f.read(damaged, want[damaged]); !errors.Is(err, errGone) || f.Stats().ChecksumErrors != 1 {
		t.Errorf("got %v, %+v", err, f.Stats())
	}
}

func TestMigrationOnAFullDiskLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDisk(tempDir(t), 1)
		f, want := version1Store(t, Config{FS: d}, 5)
		f.open()
		d.setFault(func(op, name string) error {
			if _, isBodies := parseBodiesName(name); isBodies && op == "write" {
				return syscall.ENOSPC
			}
			return nil
		})
		f.expect(want)
		d.setFault(nil)
		f.reopen()
		if f.expect(want); f.leftToMigrate() > 0 {
			t.Error("the migration does not finish")
		}
	})
}

const migratingDir = "CACHED_TEST_MIGRATING_DIR"

// TestKilledMigrationLosesNothing runs itself as the process that migrates and is killed.
func TestKilledMigrationLosesNothing(t *testing.T) {
	config := Config{Dir: os.Getenv(migratingDir), Size: 16 * MinSize}
	if config.Dir != "" {
		f := newFixture(t, config)
		f.load()
		os.Stdout.WriteString("\n")
		time.Sleep(time.Hour)
	}
	config.Dir = t.TempDir()
	f, want := version1Store(t, config, 100)
	original := f.files()
	for range 4 {
		child := exec.Command(os.Args[0], "-test.run", "^TestKilledMigrationLosesNothing$")
		child.Env = append(os.Environ(), migratingDir+"="+config.Dir)
		out, err := child.StdoutPipe()
		must(t, err)
		must(t, child.Start())
		_, err = out.Read(make([]byte, 1))
		time.Sleep(rand.N(20 * time.Millisecond))
		must(t, errors.Join(err, child.Process.Kill()))
		_ = child.Wait() // It was killed.

		// A copy is checked, since that would finish the migration.
		copied := Config{Dir: tempDir(t), Size: config.Size}
		must(t, os.CopyFS(copied.Dir, os.DirFS(config.Dir)))
		next := newFixture(t, copied)
		next.expect(want)
		must(t, next.Close())
		must(t, os.RemoveAll(copied.Dir))
	}
	if maps.Equal(original, f.files()) || !bytes.Equal([]byte(f.files()[formatName]), []byte(formatText(formatVersion))) {
		t.Error("the migration never began")
	}
}
