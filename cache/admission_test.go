package cache

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"cached/memory"
)

func TestSlowFetchesLeaveRoomForPages(t *testing.T) {
	r := newRig(t)
	r.store = r.AddStore("small", memory.New(16*mebibyte))
	r.put("/popular")
	for i := range 200 {
		f := r.lookup(get(fmt.Sprint("/slow", i)), Miss).Fill
		defer f.Close()
		r.begin(f, r.response())
		_, _ = f.Write(make([]byte, 200<<10)) // It fails once it is refused, for want of a reader.
		r.expect(get("/popular"), Hit)
	}
	r.complete(r.lookup(get("/page"), Miss).Fill, r.response(), strings.Repeat("x", 30<<10))
	r.expect(get("/page"), Hit)
}

func TestFetchesThatStallGiveWayToOthers(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.store = r.AddStore("small", memory.New(4*mebibyte))
		half, whole := make([]byte, 32<<10), make(chan int64, 100)
		var stalled []*Fill
		for i := range cap(whole) {
			f := r.lookup(get(fmt.Sprint("/slow", i)), Miss).Fill
			r.begin(f, r.response())
			client := f.Reader()
			go func() {
				n, _ := r.drain(client)
				whole <- n
			}()
			_, err := f.Write(half)
			r.must(err)
			stalled = append(stalled, f)
		}
		pass(memory.Patience)
		r.complete(r.lookup(get("/page"), Miss).Fill, r.response(), string(half))
		r.expect(get("/page"), Hit)
		for _, f := range stalled {
			r.pump(f, int64(len(half)), 4*mebibyte)
			equal(t, "delivered", <-whole, 2*int64(len(half)))
		}
	})
}

// download fetches a body for a client that has hardly begun to read it, but never
// stalls. It reports whether the body was stored.
func (r *rig) download(url string, size int, cutOff func()) (stored bool) {
	f, response := r.lookup(get(url), Miss).Fill, r.response()
	defer f.Close()
	response.Length = int64(size)
	r.begin(f, response)
	client := f.Reader()
	r.t.Cleanup(client.Close)
	client.Watch(func(patience time.Duration) bool {
		if patience == 0 {
			cutOff()
		}
		return patience == 0
	})
	for piece := make([]byte, keptChunk); size > 0; size -= len(piece) {
		if f.OutOfRoom() || !f.writer.charge(f.writer.overhead+f.writer.retained+keptChunk) {
			return false // A write would now wait for the client.
		}
		_, err := f.Write(piece)
		r.must(err)
	}
	r.must(f.Finish(nil))
	return !f.OutOfRoom()
}

func (r *rig) bufferedResponse(length int64) *Response {
	response := r.response()
	response.Buffered, response.Length = true, length
	return response
}

func TestSteadyDownloadsLeaveRoomForPages(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.store = r.AddStore("small", memory.New(16*mebibyte))
		r.put("/popular")
		cut := 0
		for i := range 6 {
			r.expect(get("/popular"), Hit)
			r.download(fmt.Sprint("/film", i), 5*mebibyte, func() { cut++ })
			pass(2 * memory.Patience)
		}
		for i := range 40 { // They evict the films.
			r.expect(get("/popular"), Hit)
			page := get(fmt.Sprint("/page", i))
			r.complete(r.lookup(page, Miss).Fill, r.bufferedResponse(keptChunk), strings.Repeat("x", keptChunk))
		}
		equal(t, "clients cut off", cut, 0)
	})
}

func TestSteadyClientsGiveWayBeforePagesFail(t *testing.T) {
	r := newRig(t)
	r.store = r.AddStore("small", memory.New(16*mebibyte))
	cut := map[int]bool{}
	for i := range 21 {
		equal(t, "stored", r.download(fmt.Sprint("/film", i), 3*keptChunk, func() { cut[i] = true }), true)
	}
	r.complete(r.lookup(get("/page"), Miss).Fill, r.bufferedResponse(mebibyte), strings.Repeat("x", mebibyte))
	r.expect(get("/page"), Hit)
	if len(cut) == 0 || len(cut) > 6 {
		t.Errorf("%d of 21 clients were cut off", len(cut))
	}
}

func TestOneDownloadDoesNotEmptyTheStore(t *testing.T) {
	r := newRig(t)
	r.store = r.AddStore("s", memory.New(32*mebibyte))
	equal(t, "nearly all of the store", r.download("/huge", 30*mebibyte, func() {}), false)
	equal(t, "most of it", r.download("/large", 23*mebibyte, func() {}), true)
}

func TestBufferedBodiesThatStallGiveWayToOthers(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		const size = 4 * keptChunk
		r.store = r.AddStore("small", memory.New(16*mebibyte))
		body := strings.Repeat("x", size)
		var stalled []*Fill
		for i := range 30 {
			f := r.lookup(get(fmt.Sprint("/slow", i)), Miss).Fill
			defer f.Close()
			if _, err := f.Begin(r.bufferedResponse(size)); err != nil {
				continue
			}
			if _, err := io.WriteString(f, body[1:]); err != nil {
				f.Close()
				continue
			}
			stalled = append(stalled, f)
		}
		equal(t, "bodies under way", len(stalled), 11)
		oldest := stalled[0].Reader()
		defer oldest.Close()

		// Small pages need not even wait, whether they are streamed or not.
		r.complete(r.lookup(get("/streamed"), Miss).Fill, r.response(), body[:100<<10])
		r.complete(r.lookup(get("/small"), Miss).Fill, r.bufferedResponse(-1), body[:30<<10])
		pass(memory.Patience)
		r.complete(r.lookup(get("/large"), Miss).Fill, r.bufferedResponse(size), body)
		for _, url := range [...]string{"/streamed", "/small", "/large"} {
			r.expect(get(url), Hit)
		}

		equal(t, "bytes still held for the oldest", stalled[0].writer.retained, 0)
		_, err := oldest.Next()
		equal(t, "its reader", err, ErrNoSpace)
		_, err = io.WriteString(stalled[0], "x")
		equal(t, "its last byte", err, ErrNoSpace)
		equal(t, "its end", stalled[0].Finish(nil), ErrNoSpace)
		r.complete(stalled[0], r.bufferedResponse(-1), "an error page")

		newest := stalled[len(stalled)-1]
		_, err = io.WriteString(newest, "x")
		r.must(err)
		r.must(newest.Finish(nil))
	})
}

func TestLargeHeadsAreChargedAndLimited(t *testing.T) {
	for _, private := range [...]bool{false, true} {
		r, budget := newRig(t), memory.New(4*mebibyte)
		r.store = r.AddStore("small", budget)
		accepted := int64(0)
		for i := range 200 {
			f, response := r.Private(), r.response("X-Tags", strings.Repeat("x", 100<<10))
			if !private {
				f = r.lookup(get(fmt.Sprint("/", i)), Miss).Fill
			}
			defer f.Close()
			response.Length = 100
			if _, err := f.Begin(response); err == nil {
				accepted++
			}
		}
		if pinned := budget.Pinned(); accepted < 15 || pinned < accepted*90<<10 || pinned > 3*mebibyte {
			t.Errorf("%d heads were accepted, and %d bytes charged", accepted, pinned)
		}
		r.complete(r.lookup(get("/page"), Miss).Fill, r.response("X-Tags", strings.Repeat("x", 30<<10)), "page")
	}
}
