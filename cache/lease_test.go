package cache

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"cached/memory"
)

func TestRemovedBodyIsChargedUntilItsLastReaderIsDone(t *testing.T) {
	r := newRig(t)
	body := strings.Repeat("x", 2*keptChunk)
	r.complete(r.lookup(get("/"), Miss).Fill, r.response(), body)
	first, second := r.lookup(get("/"), Hit).Body, r.lookup(get("/"), Hit).Body
	stored := r.store.Used()

	r.Purge(keyOf("/"), Source{})
	first.Close()
	equal(t, "charged while one client reads", r.store.Used(), stored)
	equal(t, "that client's copy", r.read(second) == body, true)
	equal(t, "charged afterwards", r.store.Used(), 0)
}

func TestSlowClientsCannotHoldMoreThanTheLimit(t *testing.T) {
	r := newRig(t)
	r.store = r.AddStore("small", memory.New(4*mebibyte))
	body, held := make([]byte, mebibyte), 0
	for i := range 10 {
		f, response := r.lookup(get(fmt.Sprint("/", i)), Miss).Fill, r.response()
		response.Length, response.Buffered = mebibyte, true
		_, _ = f.Begin(response) // If it fails, so does Write.
		stalled := f.Reader()
		if _, err := f.Write(body); err == nil && f.Finish(nil) == nil {
			held++
			defer stalled.Close()
		} else {
			stalled.Close()
		}
		f.Close()
	}
	equal(t, "bodies held", held, 3)
}

func TestStalledReadersOfEvictedBodiesAreCutOff(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		budget, body := memory.New(4*mebibyte), strings.Repeat("x", 3*keptChunk)
		r.store = r.AddStore("small", budget)
		var readers [3]Reader
		var cut []int
		for i := range readers {
			url := fmt.Sprint("/", i)
			r.complete(r.lookup(get(url), Miss).Fill, r.response(), body)
			readers[i] = r.lookup(get(url), Hit).Body
			readers[i].Watch(func(time.Duration) bool {
				cut = append(cut, i)
				return true
			})
			defer readers[i].Close()
		}
		for i := range readers {
			r.Purge(keyOf(fmt.Sprint("/", i)), Source{})
		}
		r.put("/early")
		equal(t, "cut off at once", len(cut), 0)

		pass(memory.Patience)
		for range 2 {
			_, _ = readers[0].Next()
		}
		r.put("/late")
		equal(t, "cut off", fmt.Sprint(cut), "[1 2]")
	})
}

func TestClosedCacheLeavesItsBudgetEmpty(t *testing.T) {
	c, budget := New(DefaultConfig()), memory.New(mebibyte)
	r := &rig{c, t, c.AddStore("s0", budget)}
	r.put("/", "xkey", "a b")
	r.ban("req.http.Cookie == a")
	c.Close()
	equal(t, "free", budget.Free(), mebibyte)
}

func TestFetchThatOutlastsThePurgeTrailIsNotStored(t *testing.T) {
	r := newRig(t)
	tagged, plain := r.lookup(get("/tagged"), Miss).Fill, r.lookup(get("/plain"), Miss).Fill
	for i := range maxPurgeLog / new(tagPurge).size() {
		r.PurgeTags([]string{strconv.Itoa(i)}, false, Source{})
	}
	r.complete(tagged, r.response("xkey", "1"), "old")
	r.complete(plain, r.response(), "good")
	r.expect(get("/tagged"), Miss)
	r.expect(get("/plain"), Hit)
	equal(t, "within its bound", r.purges.size <= maxPurgeLog, true)
}

func TestTagIndexIsChargedWhatItTakes(t *testing.T) {
	const size = 8 * mebibyte
	for _, distinct := range []int{2000, 75_000, 1 << 30} {
		r, random := newRig(t), rand.New(rand.NewPCG(1, 2))
		r.store = r.AddStore("small", memory.New(size))
		r.tags.evictor.Store(r.store.evictor)
		before, most := heapInUse(), int64(0)
		for i := range 3000 {
			var tags []byte
			for range 300 {
				tags = strconv.AppendInt(append(tags, ",cat_p_"...), int64(random.IntN(distinct)), 10)
			}
			r.put(fmt.Sprint("/", i), "xkey", string(tags))
			if i%500 == 499 {
				r.tags.gate.Lock() // The garbage of a compaction under way would count.
				most = max(most, heapInUse()-before)
				r.tags.gate.Unlock()
			}
		}
		if objects := r.Stats().Objects; most > size*105/100 || objects < 250 {
			t.Errorf("with %d distinct tags, %d objects took %d%% of the budget", distinct, objects, most*100/size)
		}
		r.Close()
	}
}
