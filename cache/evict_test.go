package cache

import (
	"io"
	"strconv"
	"strings"
	"testing"
	"time"

	"cached/memory"
)

// fillWithColdHeads stores small objects until n of them are cold.
func (r *tieredRig) fillWithColdHeads(n int64) {
	for i := 0; r.TierStats().Cold < n; i++ {
		r.putSized("/small/"+strconv.Itoa(i), 4000)
	}
}

func TestSlowReadersOfLargeBodiesLeaveColdHeadsAlone(t *testing.T) {
	const limit, size, downloads = 4 << 20, 2 * keptChunk, 12
	simulateTier(t, limit, func(t *testing.T, r *tieredRig) {
		for i := range downloads {
			r.putSized("/large/"+strconv.Itoa(i), size)
		}
		r.fillWithColdHeads(1000)
		hits := 0
		for i := range downloads {
			result, err := r.Lookup(t.Context(), get("/large/"+strconv.Itoa(i)))
			r.must(err)
			if result.Outcome == Hit {
				hits++
			}
			defer result.Body.Close()
		}
		equal(t, "hits", hits, downloads)
		equal(t, "evictions", r.Stats().Evicted, 0)
	})
}

func TestLargeFetchesLeaveColdHeadsAlone(t *testing.T) {
	const limit, size, downloads = 4 << 20, 2 * keptChunk, 12
	simulateTier(t, limit, func(t *testing.T, r *tieredRig) {
		r.fillWithColdHeads(2000)
		cold := r.TierStats().Cold
		for i := range downloads {
			f := r.lookup(get("/large/"+strconv.Itoa(i)), Miss).Fill
			defer f.Close()
			response := r.response()
			response.Length = size
			r.begin(f, response)
			client := f.Reader()
			go func() {
				defer client.Close()
				_, _ = io.Copy(io.Discard, &client) // It ends with the fill.
			}()
			_, err := f.Write(make([]byte, size))
			r.must(err)
		}
		if evicted := r.Stats().Evicted; evicted > cold/10 {
			t.Errorf("%d evictions, of %d cold objects", evicted, cold)
		}
		// A buffered body has no other way to its client.
		response := r.response()
		response.Buffered = true
		r.complete(r.lookup(get("/buffered"), Miss).Fill, response, string(make([]byte, size)))
	})
}

func TestBodyThatAFetchMayRevalidateStaysInMemory(t *testing.T) {
	simulateTier(t, 1<<20, func(t *testing.T, r *tieredRig) {
		body := r.putSized("/kept", 5000)
		pass(150 * time.Minute)
		found := r.lookup(get("/kept"), Miss)
		defer found.Fill.Close()
		r.fillWithColdHeads(100)
		clear(r.tier.bodies)
		equal(t, "body is whole", r.read(found.Stale.Body()) == body, true)
	})
}

func TestRestartWithLessMemory(t *testing.T) {
	const limit = 1 << 20
	simulateTier(t, 8*limit, func(t *testing.T, r *tieredRig) {
		for i := range 8000 {
			r.putSized("/"+strconv.Itoa(i), 10)
		}
		r.putSized("/huge", 2*limit)
		r.save()
		r.limit = limit
		r = r.crash(t).restored()
		restored := r.Stats().Objects
		if used, free := r.store.Used(), r.store.Free(); used > limit || free > limit/10 { // The tags of the evicted may be gone by now.
			t.Fatalf("%d bytes in use, and %d free", used, free)
		}

		equal(t, "length of a body that cannot fit", len(r.expect(get("/huge"), Hit)), 2*limit)
		if gone := restored - r.Stats().Objects; gone > 4 { // Its head needs a little room.
			t.Errorf("a body that cannot fit cost %d objects", gone)
		}
		body := r.putSized("/new", limit/8)
		equal(t, "a new body is kept", r.expect(get("/new"), Hit) == body, true)
		if left := r.Stats().Objects; left < restored*3/4 {
			t.Errorf("it left %d of %d objects", left, restored)
		}
	})
}

func TestRestartWithOtherStores(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		for _, name := range []string{"kept", "gone"} {
			response := r.response()
			response.Store = r.AddStore(name, r.store.evictor.budget)
			r.complete(r.lookup(get("/"+name), Miss).Fill, response, name)
		}
		r.save()
		r.Close()

		c := New(DefaultConfig())
		defer c.Close()
		next := &rig{c, t, c.AddStore("first", memory.New(0))}
		c.AddStore("kept", memory.New(0))
		c.Attach(r.tier.crash(0))
		next.must(c.Restore(t.Context()))
		for url, store := range map[string]string{"/kept": "kept", "/gone": "first"} {
			result := next.lookup(get(url), Hit)
			equal(t, "body", next.read(result.Body), url[1:])
			equal(t, "store", result.Object.Store().Name(), store)
		}
	})
}

func TestEvictionDoesNotUncoverAReplacedObject(t *testing.T) {
	const limit = 1 << 20
	refresh := func(r *rig, language string) (*Fill, *Response) {
		q, response := get("/a", "Language", language), r.response()
		q.AlwaysMiss, response.Request = true, q.Request
		return r.lookup(q, Miss).Fill, response
	}
	for name, replace := range map[string]func(*rig){
		"by an object": func(r *rig) {
			f, response := refresh(r, "de")
			r.complete(f, response, "new")
		},
		"by a marker": func(r *rig) {
			f, response := refresh(r, "de")
			response.Kind = Uncacheable
			r.complete(f, response, "new")
		},
		"by an object that is replaced in part": func(r *rig) {
			f, response := refresh(r, "de")
			r.complete(f, response, "for all")
			r.expect(get("/a", "Language", "de"), Hit)
			f, response = refresh(r, "en")
			response.Vary = "Language"
			r.complete(f, response, "en")
		},
		"by a body that turns out too large": func(r *rig) {
			f, response := refresh(r, "de")
			defer f.Close()
			r.begin(f, response)
			_, _ = f.Write(make([]byte, 2*limit)) // It fails for want of a reader.
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.store = r.AddStore("small", memory.New(limit))
			f, response := refresh(r, "de")
			response.Vary = "Language"
			r.complete(f, response, "old")
			r.expect(get("/a", "Language", "de"), Hit)
			replace(r)
			for i, before := 0, r.Stats().Evicted; r.Stats().Evicted == before; i++ {
				r.complete(r.lookup(get("/"+strconv.Itoa(i)), Miss).Fill, r.response(), strings.Repeat("x", 10_000))
			}
			r.expect(get("/a", "Language", "de"), Miss)
		})
	}
}
