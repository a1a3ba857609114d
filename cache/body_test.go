package cache

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"cached/memory"
)

const mebibyte = 1 << 20

func TestBodiesSurviveAnySplitAndAnyHint(t *testing.T) {
	r := newRig(t)
	random := rand.New(rand.NewPCG(1, 2))
	noise := make([]byte, 700<<10)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for i := range 72 {
		body := noise[:[]int{0, 1, 1000, maxInline, maxInline + 1, len(noise)}[i%6]]
		q, response := get(fmt.Sprint("/", i)), r.response()
		response.Length = []int64{-1, int64(len(body)), int64(len(body) / 2), int64(len(body) + 9)}[random.IntN(4)]
		response.Buffered, response.Kind = random.IntN(3) == 0, Kind(random.IntN(2))
		f := r.lookup(q, Miss).Fill
		o := r.begin(f, response)
		client, received := f.Reader(), make(chan []byte)
		go func() {
			all, _ := io.ReadAll(&client)
			client.Close()
			received <- all
		}()
		for rest := body; len(rest) > 0; {
			n, err := f.Write(rest[:min(len(rest), 1+random.IntN(1<<random.IntN(20)))])
			r.must(err)
			rest = rest[n:]
		}
		r.must(f.Finish([]byte("program")))
		f.Close()

		n, complete := o.Len()
		equal(t, "length", complete && n == int64(len(body)), true)
		equal(t, "extra", string(o.Extra()), "program")
		equal(t, "the first client's copy", bytes.Equal(<-received, body), true)
		if response.Kind == Cacheable {
			equal(t, "the stored copy", r.expect(q, Hit) == string(body), true)
		}
		r.Purge(q.Key, Source{})
		s := r.store.Stats()
		equal(t, "bytes and allocations left", [...]int64{s.Used, s.Allocations}, [...]int64{0, 0})
	}
}

func TestFailureReachesReadersAndRemovesTheObject(t *testing.T) {
	r := newRig(t)
	f := r.lookup(get("/"), Miss).Fill
	r.begin(f, r.response())
	body := r.lookup(get("/"), Hit).Body
	equal(t, "ready before data", body.Ready(), false)
	_, _ = f.Write([]byte("part"))
	equal(t, "ready with data", body.Ready(), true)
	f.Fail(io.EOF)
	got, err := io.ReadAll(&body)
	equal(t, "data", string(got), "part")
	equal(t, "error", err, io.ErrUnexpectedEOF)
	_, err = f.Begin(r.response())
	equal(t, "a second response", err, errBegun)
	f.Close()
	body.Close()
	r.expect(get("/"), Miss)
	equal(t, "bytes", r.store.Used(), 0)
}

func TestBufferedBodyMustFitAndMayBeRetried(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.store = r.AddStore("small", memory.New(mebibyte))
		f := r.lookup(get("/"), Miss).Fill
		waiting := r.wait(get("/"))
		response := r.response()
		response.Buffered, response.Length = true, 2*mebibyte
		_, err := f.Begin(response)
		equal(t, "known length", err, ErrNoSpace)

		response.Length = -1
		r.begin(f, response)
		_, err = f.Write(make([]byte, 2*mebibyte))
		equal(t, "unknown length", err, ErrNoSpace)
		f.Fail(err)
		synctest.Wait()
		equal(t, "woken early", len(waiting), 0)

		r.complete(f, response, "error page")
		equal(t, "body", r.read((<-waiting).Body), "error page")
	})
}

// pump writes size bytes and closes f. It fails the test if the stream ever
// holds much more than limit.
func (r *rig) pump(f *Fill, size, limit int64) {
	defer f.Close()
	piece := make([]byte, 48<<10)
	for size > 0 {
		n, err := f.Write(piece[:min(size, int64(len(piece)))])
		if size -= int64(n); err != nil || f.writer.retained > limit+relayedChunk || r.store.Used() > limit {
			r.t.Errorf("error %v, holding %d bytes, %d charged", err, f.writer.retained, r.store.Used())
			return
		}
	}
	if err := f.Finish(nil); err != nil {
		r.t.Error(err)
	}
}

func (r *rig) drain(body Reader) (int64, error) {
	defer body.Close()
	return io.Copy(io.Discard, &body)
}

func TestHugeBodiesPassThroughASmallStore(t *testing.T) {
	const size = 40 * mebibyte
	for _, c := range []struct {
		name    string
		private bool
		length  int64
		held    int64
	}{
		{"pass", true, -1, 2 * window}, {"known length", false, size, 2 * window}, {"unknown length", false, -1, mebibyte},
	} {
		simulate(t, func(t *testing.T, r *rig) {
			r.store = r.AddStore("small", memory.New(mebibyte))
			f := r.Private()
			if !c.private {
				f = r.lookup(get("/"), Miss).Fill
			}
			response := r.response()
			response.Length = c.length
			r.begin(f, response)
			client := f.Reader()
			go r.pump(f, size, c.held)
			synctest.Wait() // the writer has run as far ahead as it can
			n, err := r.drain(client)
			equal(t, c.name, err == nil && n == size, true)
			if !c.private {
				r.expect(get("/"), HitForMiss)
			}
			pass(oversizeTTL)
			equal(t, c.name+": bytes left", r.store.Used(), 0)
		})
	}
}

func TestAStalledReaderHoldsUpOthersOnlyBriefly(t *testing.T) {
	for size, want := range map[int64]error{keptChunk: nil, 20 * mebibyte: ErrTooSlow} {
		simulate(t, func(t *testing.T, r *rig) {
			r.store = r.AddStore("small", memory.New(4*mebibyte))
			f := r.lookup(get("/"), Miss).Fill
			r.begin(f, r.response())
			stalled, eager := f.Reader(), r.lookup(get("/"), Hit).Body
			r.Purge(keyOf("/"), Source{})
			go r.pump(f, size, 4*mebibyte)
			start := time.Now()
			n, err := r.drain(eager)
			equal(t, "the eager reader", err == nil && n == size && time.Since(start) <= maxHoldUp, true)
			_, err = r.drain(stalled)
			equal(t, "the stalled reader", err, want)
		})
	}
}

func TestAReaderThatPausesGetsAllOfASharedBody(t *testing.T) {
	simulate(t, func(_ *testing.T, r *rig) {
		const size = 20 * mebibyte
		r.store = r.AddStore("small", memory.New(4*mebibyte))
		f := r.lookup(get("/"), Miss).Fill
		r.begin(f, r.response())
		slower, faster := f.Reader(), r.lookup(get("/"), Hit).Body
		go r.pump(f, size, 4*mebibyte)
		go func() { _, _ = r.drain(faster) }()
		defer slower.Close()
		for range size / (5 * mebibyte) {
			time.Sleep(maxHoldUp - time.Second)
			_, err := io.CopyN(io.Discard, &slower, 5*mebibyte)
			r.must(err)
		}
	})
}

func TestAnUnstoredFetchStopsWithItsLastReader(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		f := r.Private()
		defer f.Close()
		r.begin(f, &Response{Kind: Pass, Length: -1})
		client := f.Reader()
		time.AfterFunc(time.Second, client.Close)
		_, err := f.Write(make([]byte, mebibyte))
		equal(t, "stopped", errors.Is(err, ErrNoReaders), true)
	})
}

func TestEvictionKeepsTheLimitAndThePopular(t *testing.T) {
	r := newRig(t)
	main := r.AddStore("main", memory.New(mebibyte))
	stores := []*Store{main, r.AddStore("Transient", main.evictor.budget)}
	for i := range 2000 {
		r.store = stores[i%2]
		r.complete(r.lookup(get(fmt.Sprint("/", i)), Miss).Fill, r.response(), strings.Repeat("x", i*37%20000))
		if used := stores[0].Used() + stores[1].Used(); used > mebibyte || used+main.Free() != mebibyte {
			t.Fatalf("%d bytes used and %d free", used, main.Free())
		}
		if i%10 == 0 {
			r.expect(get("/0"), Hit)
		}
	}
	s := r.Stats()
	equal(t, "objects and evictions", s.Objects+s.Evicted, 2000)
	equal(t, "nearly full", main.Free() < 30000, true)
}

func heapInUse() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // pools are emptied in two steps
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestMemoryPerObject(t *testing.T) {
	const objects = 5000
	for _, c := range []struct {
		name            string
		shared, unique  int
		overheadAllowed int64
	}{
		{"no tags", 0, 0, 400}, {"20 tags", 18, 2, 400 + 300},
	} {
		r := newRig(t)
		before, payload := heapInUse(), int64(0)
		for i := range objects {
			var tags []byte
			for j := range c.shared {
				tags = fmt.Appendf(tags, "s%d ", (i*31+j*977)%2500)
			}
			for j := range c.unique {
				tags = fmt.Appendf(tags, "u%d-%d ", i, j)
			}
			o := r.put(fmt.Sprint("/", i), "xkey", string(tags))
			payload += int64(len(o.head) + len(o.body))
		}
		used := heapInUse() - before
		t.Logf("%s: %d bytes of overhead; %d on the heap for %d charged", c.name, (used-payload)/objects, used, r.store.Used())
		if (used-payload)/objects > c.overheadAllowed || used > (r.store.Used()+r.tags.size.Load())*110/100 {
			t.Errorf("%s: too much memory", c.name)
		}
	}
}
