package disk

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"go.uber.org/goleak"

	"cached/cache"
)

var _ cache.Tier = (*Store)(nil)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// tempDir prefers memory, where a sync costs nothing.
func tempDir(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "cached-test")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// noise returns n bytes that depend on seed.
func noise(seed uint64, n int) []byte {
	var key [32]byte
	le.PutUint64(key[:], seed)
	b := make([]byte, n)
	_, _ = rand.NewChaCha8(key).Read(b)
	return b
}

// fixture is a store with objects whose record names them and their body.
type fixture struct {
	*Store
	t      *testing.T
	config Config
	lost   map[uint64]string
}

func newFixture(t *testing.T, config Config) *fixture {
	t.Helper()
	if config.Dir == "" {
		config.Dir = tempDir(t)
	}
	if config.Size == 0 {
		config.Size = MinSize
	}
	f := &fixture{t: t, config: config, lost: map[uint64]string{}}
	f.open()
	t.Cleanup(func() { f.Close() })
	return f
}

func (f *fixture) open() {
	f.t.Helper()
	s, err := Open(f.config)
	must(f.t, err)
	f.Store = s
}

func (f *fixture) reopen() {
	f.t.Helper()
	must(f.t, f.Close())
	f.open()
}

func (f *fixture) path(name string) string { return filepath.Join(f.config.Dir, name) }

func recordOf(id, size int) string { return fmt.Sprintf("object %d of %d bytes", id, size) }

func (f *fixture) tryAdd(id, size int) (uint64, error) {
	body := noise(uint64(id), size)
	location, err := f.Append([][]byte{body[:size/3], nil, body[size/3:]}, func(location uint64, record []byte) {
		f.lost[location] = string(record)
	})
	if err == nil {
		f.Put(location, []byte(recordOf(id, size)))
	}
	return location, err
}

func (f *fixture) add(id, size int) uint64 {
	f.t.Helper()
	location, err := f.tryAdd(id, size)
	must(f.t, err)
	return location
}

// read returns the error of reading a body, which must be right if there is none.
func (f *fixture) read(location uint64, record string) error {
	var id, size int
	if _, err := fmt.Sscanf(record[len("object "):], "%d of %d bytes", &id, &size); err != nil {
		f.t.Errorf("record %q: %v", record, err)
	}
	body, err := readBody(f.Store, location, size)
	if err == nil && !bytes.Equal(body, noise(uint64(id), size)) {
		f.t.Errorf("%s has the wrong body", record)
	}
	return err
}

// readBody returns as much of a body as can be read.
func readBody(tier cache.Tier, location uint64, size int) ([]byte, error) {
	body, err := tier.Open(location, int64(size), true)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	return readAll(body, size)
}

func readAll(body cache.StoredBody, size int) (data []byte, err error) {
	data = make([]byte, 0, size)
	for n := 0; len(data) < size && err == nil; data = data[:len(data)+n] {
		n, err = body.Read(data[len(data):size], int64(len(data)), true)
	}
	return data, err
}

func (f *fixture) load() map[uint64]string {
	f.t.Helper()
	records, last := map[uint64]string{}, uint64(0)
	must(f.t, f.Records(f.t.Context(), func(location uint64, record []byte) {
		if location <= last {
			f.t.Errorf("location %#x came after %#x", location, last)
		}
		records[location], last = string(record), location
	}))
	return records
}

// expect loads the store, which must hold exactly these objects.
func (f *fixture) expect(want map[uint64]string) {
	f.t.Helper()
	if got := f.load(); !maps.Equal(got, want) {
		f.t.Fatalf("got %d records, want %d:\n%.500s\n%.500s", len(got), len(want), fmt.Sprint(got), fmt.Sprint(want))
	}
	for location, record := range want {
		must(f.t, f.read(location, record))
	}
}

// files returns the content of each file in the directory.
func (f *fixture) files() map[string]string { return readDir(f.t, f.config.Dir) }

func readDir(t testing.TB, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	files := map[string]string{}
	for _, entry := range entries {
		content, _ := os.ReadFile(filepath.Join(dir, entry.Name()))
		files[entry.Name()] = string(content)
	}
	return files
}

// checkSize fails if the directory, counted in whole blocks, exceeds its size.
func (f *fixture) checkSize() {
	f.t.Helper()
	f.layout.Lock()
	defer f.layout.Unlock()
	var total int64
	must(f.t, filepath.WalkDir(f.config.Dir, func(_ string, d fs.DirEntry, _ error) error {
		info, err := d.Info()
		if err == nil {
			total += (info.Size() + fileOverhead - 1) / fileOverhead * fileOverhead
		}
		return err
	}))
	if used := f.Stats().Used; max(total, used) > f.config.Size {
		f.t.Fatalf("the directory has %d bytes and reports %d, above its size of %d", total, used, f.config.Size)
	}
}

// damage flips a bit in every copy of text in a file.
func (f *fixture) damage(name string, text []byte) {
	f.t.Helper()
	content, err := os.ReadFile(f.path(name))
	must(f.t, err)
	if !bytes.Contains(content, text) {
		f.t.Fatalf("%s does not hold %q", name, text)
	}
	bad := bytes.Clone(text)
	bad[len(bad)-1] ^= 1
	must(f.t, os.WriteFile(f.path(name), bytes.ReplaceAll(content, text, bad), fileMode))
}

func fileOf(location uint64) string {
	number, _ := splitLocation(location)
	return bodiesName(number)
}
