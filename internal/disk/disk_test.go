package disk

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
)

const sectorSize = 512

// disk is a file system of one directory, which knows what of it is durable.
//
// A crash does not stop its user. It sets aside an image of what would be found
// afterwards, and all that happens later is of no account.
//
// The catalogue has to be a real file, so it is modelled a transaction at a time:
// a crash within one leaves any of its data sectors under the old meta pages, or
// all of them and the new meta page.
type disk struct {
	scratch string      // a real directory
	full    atomic.Bool // as Free tells

	mu      sync.Mutex
	rng     *rand.Rand
	names   map[string]*inode
	durable map[string]*inode
	pending []link // changes to the directory since it was synced
	open    int    // descriptors, but for the catalogue's
	peak    int64  // the most bytes that the files ever had

	// fault, if set, is asked before each operation, with no lock held. The
	// operations are open, read, write, sync, remove, syncdir, commit, and
	// "commit-sync", which fails once the meta page is written.
	fault func(op, name string) error
	// fuse, if positive, counts down the operations until the crash.
	fuse int
	// killed makes the crash that of the process, which loses no write.
	killed    bool
	image     *disk
	onCrash   func()
	crashedIn string // the operation
}

type link struct {
	name string
	to   *inode // nil for a removal
}

type inode struct {
	data   []byte
	synced []byte       // never changed in place
	dirty  map[int]bool // the sectors that a sync would write

	// Of the catalogue.
	path   string // the real file, which holds data while it is mapped
	unsure bool   // synced has the state before a commit that may not be durable
}

func newDisk(scratch string, seed uint64) *disk {
	return &disk{
		scratch: scratch, rng: rand.New(rand.NewPCG(seed, 1)),
		names: map[string]*inode{}, durable: map[string]*inode{},
	}
}

func (d *disk) setFault(fault func(op, name string) error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fault = fault
}

func (d *disk) injected(op, name string) error {
	d.mu.Lock()
	fault := d.fault
	d.mu.Unlock()
	if fault != nil {
		if err := fault(op, name); err != nil {
			return &fs.PathError{Op: op, Path: name, Err: err}
		}
	}
	return nil
}

// begin takes d.mu for an operation, and returns the error that it is to have.
func (d *disk) begin(op, name string) error {
	err := d.injected(op, name)
	if d.mu.Lock(); d.burn() {
		d.capture(op)
	}
	return err
}

func (d *disk) burn() bool {
	d.fuse--
	return d.fuse == 0
}

func (d *disk) crashed() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.image != nil
}

// crash returns the image, which it takes now unless the fuse has burnt.
func (d *disk) crash() *disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.capture("idle")
	return d.image
}

func (d *disk) capture(op string) {
	if d.image != nil {
		return
	}
	image := newDisk(d.scratch, d.rng.Uint64())
	copies := map[*inode]*inode{nil: nil}
	survivor := func(n *inode) *inode {
		if _, ok := copies[n]; !ok {
			copies[n] = d.survivor(n)
		}
		return copies[n]
	}
	for _, name := range slices.Sorted(maps.Keys(d.durable)) {
		image.durable[name] = survivor(d.durable[name])
	}
	image.names = maps.Clone(image.durable)
	for _, l := range d.pending {
		if d.killed || d.rng.IntN(2) == 0 {
			image.link(l.name, survivor(l.to))
		}
	}
	if !d.killed {
		image.durable, image.pending = maps.Clone(image.names), nil
	}
	if d.image, d.crashedIn = image, op; d.onCrash != nil {
		d.onCrash()
	}
}

// survivor returns what a crash leaves of a file.
func (d *disk) survivor(n *inode) *inode {
	data := n.content()
	switch {
	case d.killed:
		return &inode{data: bytes.Clone(data), synced: n.synced, dirty: maps.Clone(n.dirty), unsure: n.unsure}
	case n.unsure && d.rng.IntN(2) == 0:
		data = d.tear(n.synced, data)
	case n.dirty != nil:
		odds := d.rng.Float64() * 2
		size := len(n.synced) + int(min(1, odds)*float64(len(data)-len(n.synced)))
		data = n.flushed(size, func() bool { return d.rng.Float64() < odds })
	}
	return &inode{data: bytes.Clone(data), synced: bytes.Clone(data)}
}

// tear returns a catalogue whose commit ended before its meta page.
func (d *disk) tear(before, after []byte) []byte {
	torn := append(bytes.Clone(before), make([]byte, max(0, len(after)-len(before)))...)
	for at := 2 * pageSize; at < len(after); at += sectorSize {
		if d.rng.IntN(2) == 0 {
			copy(torn[at:], after[at:at+sectorSize])
		}
	}
	return torn
}

func (n *inode) content() []byte {
	if n.path == "" {
		return n.data
	}
	data, err := os.ReadFile(n.path)
	if err != nil {
		panic(err)
	}
	return data
}

// flushed returns the synced content at a new size, with some dirty sectors written.
func (n *inode) flushed(size int, written func() bool) []byte {
	data := make([]byte, size)
	copy(data, n.synced)
	for at := 0; at < size; at += sectorSize {
		if n.dirty[at/sectorSize] && written() {
			copy(data[at:min(size, at+sectorSize)], n.data[at:])
		}
	}
	return data
}

func (d *disk) link(name string, to *inode) {
	d.pending = append(d.pending, link{name, to})
	if d.names[name] = to; to == nil {
		delete(d.names, name)
	}
}

func (n *inode) size() int64 {
	if n.path == "" {
		return int64(len(n.data))
	}
	info, err := os.Stat(n.path)
	if err != nil {
		panic(err)
	}
	return info.Size()
}

func (d *disk) measure() {
	var total int64
	for _, n := range d.names {
		total += n.size()
	}
	d.peak = max(d.peak, total)
}

func (d *disk) OpenDir(string) (Dir, error) { return d, nil }

func (d *disk) Free() (int64, error) {
	if d.full.Load() {
		return 0, nil
	}
	return 1 << 40, nil
}

func (d *disk) Protect() error { return nil }

// Close moves the catalogue back into memory.
func (d *disk) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, n := range d.names {
		n.unmap()
	}
	return nil
}

func (n *inode) unmap() {
	if n.path != "" {
		n.data = n.content()
		os.Remove(n.path)
		n.path = ""
	}
}

func (d *disk) Lock(name string) error {
	f, err := d.Open(name, os.O_CREATE)
	if err != nil {
		return err
	}
	return f.Close()
}

func (d *disk) List() (map[string]int64, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	sizes := map[string]int64{}
	for name, n := range d.names {
		sizes[name] = n.size()
	}
	return sizes, nil
}

func (d *disk) lookup(name string, flag int) (*inode, error) {
	switch n := d.names[name]; {
	case n == nil && flag&os.O_CREATE == 0:
		return nil, fmt.Errorf("%s: %w", name, fs.ErrNotExist)
	case n == nil:
		d.link(name, &inode{})
	case flag&os.O_EXCL != 0:
		panic("a name is used again: " + name)
	}
	return d.names[name], nil
}

func (d *disk) Open(name string, flag int) (File, error) {
	err := d.begin("open", name)
	defer d.mu.Unlock()
	if err != nil {
		return nil, err
	}
	n, err := d.lookup(name, flag)
	if err != nil {
		return nil, err
	}
	d.open++
	return &diskFile{d, name, n}, nil
}

func (d *disk) Remove(name string) error {
	err := d.begin("remove", name)
	defer d.mu.Unlock()
	if err != nil {
		return err
	}
	n, err := d.lookup(name, 0)
	if err == nil {
		n.unmap()
		d.link(name, nil)
	}
	return err
}

func (d *disk) Sync() error {
	err := d.begin("syncdir", ".")
	defer d.mu.Unlock()
	if err == nil {
		d.durable, d.pending = maps.Clone(d.names), nil
	}
	return err
}

func (d *disk) Map(name string) (*os.File, error) {
	err := d.begin("open", name)
	defer d.mu.Unlock()
	if err != nil {
		return nil, err
	}
	n, _ := d.lookup(name, os.O_CREATE)
	f, err := os.CreateTemp(d.scratch, name)
	if err != nil {
		return nil, err
	}
	n.path = f.Name()
	_, err = f.Write(n.data)
	return f, err
}

func (d *disk) Commit(name string, commit func() error) error {
	late := d.injected("commit-sync", name)
	err := d.begin("commit", name)
	defer d.mu.Unlock()
	if err != nil {
		return err
	}
	n, crash := d.names[name], d.burn()
	if (crash || late != nil) && !n.unsure {
		n.synced, n.unsure = n.content(), true
	}
	err = commit()
	if d.measure(); crash {
		d.capture("commit-sync")
	}
	if err == nil {
		n.unsure, err = late != nil, late
	}
	return err
}

type diskFile struct {
	disk *disk
	name string
	*inode
}

func (f *diskFile) ReadAt(p []byte, offset int64) (int, error) {
	err := f.disk.begin("read", f.name)
	defer f.disk.mu.Unlock()
	if err != nil {
		return 0, err
	}
	return bytes.NewReader(f.data).ReadAt(p, offset)
}

// WriteAt may write whole sectors before it fails.
func (f *diskFile) WriteAt(p []byte, offset int64) (int, error) {
	err := f.disk.begin("write", f.name)
	defer f.disk.mu.Unlock()
	if err != nil {
		p = p[:f.disk.rng.IntN(len(p))/sectorSize*sectorSize]
	}
	start, end := int(offset), int(offset)+len(p)
	f.data = append(f.data, make([]byte, max(0, end-len(f.data)))...)
	copy(f.data[start:], p)
	if f.dirty == nil {
		f.dirty = map[int]bool{}
	}
	for sector := start / sectorSize; len(p) > 0 && sector*sectorSize < end; sector++ {
		f.dirty[sector] = true
	}
	f.disk.measure()
	return len(p), err
}

// Sync forgets the dirty sectors even when it fails, as Linux does.
func (f *diskFile) Sync() error {
	err := f.disk.begin("sync", f.name)
	defer f.disk.mu.Unlock()
	f.synced = f.flushed(len(f.data), func() bool { return err == nil })
	f.dirty = map[int]bool{}
	return err
}

func (f *diskFile) Close() error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if f.inode == nil {
		return fs.ErrClosed
	}
	f.disk.open--
	f.inode = nil
	return nil
}
