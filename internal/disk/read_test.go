package disk

import (
	"bytes"
	"errors"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"cached/cache"
)

func (f *fixture) openBody(location uint64, size int) cache.StoredBody {
	f.t.Helper()
	body, err := f.Open(location, int64(size), true)
	must(f.t, err)
	f.t.Cleanup(body.Close)
	return body
}

// overwrite changes a byte of a file in place, as long as the store may have it open or mapped.
func (f *fixture) overwrite(name string, offset int64) {
	f.t.Helper()
	file, err := os.OpenFile(f.path(name), os.O_RDWR, 0)
	must(f.t, err)
	defer file.Close()
	b := make([]byte, 1)
	_, err = file.ReadAt(b, offset)
	must(f.t, err)
	_, err = file.WriteAt([]byte{^b[0]}, offset)
	must(f.t, err)
}

// fileSink reads what it is offered.
type fileSink struct{ bytes.Buffer }

func (s *fileSink) SendFile(fd int, offset int64, length int) (int, error) {
	data := make([]byte, length)
	n, err := syscall.Pread(fd, data, offset)
	s.Write(data[:max(n, 0)])
	return n, err
}

func (s *fileSink) SendMapped(p []byte) (int, error) { return s.Write(p) }

// send returns the part of a block from offset on, as it would reach a socket.
func (f *fixture) send(location uint64, size int, offset int64) ([]byte, error) {
	body := f.openBody(location, size)
	defer body.Close()
	var sink fileSink
	for sink.Len() == 0 { // A check lapses on a busy machine.
		if err := body.Check(offset, true); err != nil {
			return nil, err
		}
		if _, err := body.Send(&sink, offset, int64(size)); err != nil {
			return nil, err
		}
	}
	return sink.Bytes(), nil
}

func TestEveryLengthComesBack(t *testing.T) {
	f, want := newFixture(t, Config{}), map[uint64]string{}
	for id, size := range []int{maxFramed, maxFramed + 1, blockSize - 1, blockSize, blockSize + 1, 2 * blockSize, 5*blockSize + 7} {
		want[f.add(id, size)] = recordOf(id, size)
	}
	f.reopen()
	f.expect(want)
}

func TestRangeReadsOneBlock(t *testing.T) {
	const size, offset = 12 * blockSize, 7*blockSize + 100
	f := newFixture(t, Config{})
	part := make([]byte, 100)
	n, err := f.openBody(f.add(1, size), size).Read(part, offset, true)
	if read := f.Stats().ReadBytes; err != nil || !bytes.Equal(part[:n], noise(1, size)[offset:offset+100]) || read != blockSize {
		t.Errorf("got %d bytes for %d from the file: %v", n, read, err)
	}
}

// Damage that comes after many good reads, when the file is mapped, is found all the same.
func TestDamagedBlockIsNeverSent(t *testing.T) {
	const size = 3*blockSize + 10
	for name, damage := range map[string]func(f *fixture, name string){
		"a byte":       func(f *fixture, name string) { f.overwrite(name, 2*blockSize+5) },
		"its checksum": func(f *fixture, name string) { f.overwrite(name, size+2*sumSize) },
		"the end":      func(f *fixture, name string) { must(f.t, os.Truncate(f.path(name), 2*blockSize)) },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, Config{})
			location, want := f.add(1, size), noise(1, size)
			for i := range int64(100) {
				offset := i * size / 100
				if got, err := f.send(location, size, offset); err != nil || !bytes.Equal(got, want[offset:min(size, offset/blockSize*blockSize+blockSize)]) {
					t.Fatalf("at %d: %d bytes, %v", offset, len(got), err)
				}
			}
			damage(f, fileOf(location))
			got, sendErr := f.send(location, size, 2*blockSize)
			read, readErr := readBody(f.Store, location, size)
			if sendErr == nil || readErr == nil || len(got) > 0 || len(read) > 2*blockSize || errors.Is(sendErr, cache.ErrShortage) {
				t.Errorf("sent %d bytes (%v) and read %d (%v)", len(got), sendErr, len(read), readErr)
			}
		})
	}
}

func TestDamageToAShortBodyInAMappedFile(t *testing.T) {
	const size = 100_000
	f := newFixture(t, Config{})
	location := f.add(1, size)
	for offset := range int64(100) {
		if got, err := f.send(location, size, offset); err != nil || !bytes.Equal(got, noise(1, size)[offset:]) {
			t.Fatalf("at %d: %d bytes, %v", offset, len(got), err)
		}
	}
	f.overwrite(fileOf(location), size-1)
	if got, err := f.send(location, size, 0); !errors.Is(err, errChecksum) {
		t.Errorf("sent %d bytes: %v", len(got), err)
	}
}

func TestCheckLapses(t *testing.T) {
	f := newFixture(t, Config{})
	body, sink := f.openBody(f.add(1, 2*blockSize), 2*blockSize), new(fileSink)
	must(t, body.Check(0, true))
	unchecked, _ := body.Send(sink, blockSize, 10)
	time.Sleep(checkLife)
	if late, _ := body.Send(sink, 0, 10); unchecked+late > 0 {
		t.Errorf("sent %d bytes of another block, and %d too late", unchecked, late)
	}
}

func TestOpenBodyOutlastsItsDeletion(t *testing.T) {
	simulate(t, func(f *fixture, _ *disk) {
		const size = 500_000
		location := f.add(1, size)
		body := f.openBody(location, size)
		f.Delete(location)
		for id := range 100 {
			f.add(id, 100_000)
		}
		time.Sleep(2 * syncInterval)
		if got, err := readAll(body, size); err != nil || !bytes.Equal(got, noise(1, size)) {
			f.t.Errorf("read %d bytes: %v", len(got), err)
		}
		files := f.Stats().Files
		body.Close()
		if time.Sleep(2 * syncInterval); f.Stats().Files != files-1 {
			f.t.Error("its file is still there")
		}
	})
}

func TestSlowReadersCannotHoldTheStore(t *testing.T) {
	f := newFixture(t, Config{})
	var bodies []cache.StoredBody
	for id := range 20 {
		bodies = append(bodies, f.openBody(f.add(id, 500_000), 500_000))
		f.checkSize()
	}
	if _, err := readAll(bodies[0], 500_000); !errors.Is(err, errGone) {
		t.Errorf("the oldest reader: %v", err)
	}
}

func TestShortagesAreNoDamage(t *testing.T) {
	for _, errno := range []syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM} {
		simulate(t, func(f *fixture, d *disk) {
			location := f.add(1, 100)
			f.reopen()
			f.load()
			d.setFault(failing(errno, "open"))
			_, writeErr := f.tryAdd(2, 100)
			_, spoolErr := f.Spool(-1)
			for _, err := range []error{f.read(location, recordOf(1, 100)), writeErr, spoolErr} {
				if !errors.Is(err, cache.ErrShortage) {
					f.t.Errorf("%v became %v", errno, err)
				}
			}
			d.setFault(nil)
			want := map[uint64]string{location: recordOf(1, 100), f.add(3, 100): recordOf(3, 100)}
			f.reopen()
			f.expect(want)
		})
	}
}

func TestOneDescriptorServesAllFiles(t *testing.T) {
	simulate(t, func(f *fixture, d *disk) {
		want := map[uint64]string{}
		for id := range 10 {
			want[f.add(id, 60_000)] = recordOf(id, 60_000)
		}
		f.reopen()
		var refused atomic.Bool
		limit := d.open + 1
		d.setFault(func(op, _ string) error {
			d.mu.Lock()
			defer d.mu.Unlock()
			if op == "open" && d.open >= limit {
				refused.Store(true)
				return syscall.EMFILE
			}
			return nil
		})
		if f.expect(want); !refused.Load() {
			f.t.Error("the limit was never reached")
		}
	})
}

// A tear in a later block would show only midway through a response.
func TestLongBodyComesBackOnlyOnceItIsSynced(t *testing.T) {
	simulate(t, func(f *fixture, d *disk) {
		synced := f.add(1, 2*blockSize)
		time.Sleep(syncInterval + time.Millisecond)
		short := f.add(2, blockSize)
		f.add(3, 2*blockSize)
		must(f.t, f.Sync())
		d.killed = true
		f.cutPower(d).expect(map[uint64]string{synced: recordOf(1, 2*blockSize), short: recordOf(2, blockSize)})
	})
}

func TestSpoolIsReadWhileItGrows(t *testing.T) {
	const size = 3*blockSize + 1000
	f, want := newFixture(t, Config{}), noise(1, size)
	spool, err := f.Spool(-1)
	must(t, err)
	body := spool.Open()
	defer body.Close()
	for written := 0; written < size; {
		n, err := spool.Write(want[written:min(size, written+50_001)])
		must(t, err)
		written += n
		f.add(written, 500_000) // which fills the store, but must not take the spool's file
		if got, err := readAll(body, written); err != nil || !bytes.Equal(got, want[:written]) {
			t.Fatalf("after %d bytes: %v", written, err)
		}
		f.checkSize()
	}
	location, err := spool.Finish()
	must(t, err)
	f.Put(location, []byte(recordOf(1, size)))
	f.reopen()
	must(t, f.read(location, f.load()[location]))
}

func TestSpoolsLeaveRoom(t *testing.T) {
	f := newFixture(t, Config{})
	if _, err := f.Spool(MinSize/2 + 1); !errors.Is(err, errTooLarge) {
		t.Errorf("too large: %v", err)
	}
	first, err := f.Spool(MinSize / 5 * 2)
	must(t, err)
	if _, err := f.Spool(MinSize / 5 * 2); !errors.Is(err, errCrowded) {
		t.Errorf("a second: %v", err)
	}
	first.Discard()
	endless, err := f.Spool(-1)
	for err == nil {
		_, err = endless.Write(make([]byte, 100_000))
		f.checkSize()
	}
	endless.Discard()
	if f.sweep(); !errors.Is(err, errTooLarge) || f.Stats().Files != 0 {
		t.Errorf("an endless one: %v, %+v", err, f.Stats())
	}
}
