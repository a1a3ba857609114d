package cache

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"
	"testing"
	"testing/synctest"
	"time"
)

// film returns bytes that show where in the body they stand.
func film(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

// checkReleased fails if anything of a transfer is still held.
func (r *tieredRig) checkReleased() {
	r.t.Helper()
	synctest.Wait()
	r.ban("obj.status != 0")
	pass(5 * time.Minute)
	equal(r.t, "open bodies and spools", r.tier.held, 0)
	equal(r.t, "bytes in the store", r.store.Used(), 0)
	equal(r.t, "allocations", r.store.Stats().Allocations, 0)
	equal(r.t, "bytes in transit", r.store.evictor.inTransit(), 0)
}

// download reads a body to its end on another goroutine.
func download(body Reader) <-chan []byte {
	got := make(chan []byte, 1)
	go func() {
		defer body.Close()
		data, err := io.ReadAll(&body)
		if err != nil {
			data = append(data, err.Error()...)
		}
		got <- data
	}()
	return got
}

// eachKindOfFetch runs a test on a fill that has begun, for a body of several times the memory.
func eachKindOfFetch(t *testing.T, test func(t *testing.T, r *tieredRig, f *Fill, body []byte)) {
	for _, buffered := range []bool{false, true} {
		for _, announced := range []bool{false, true} {
			t.Run(fmt.Sprintf("buffered=%t/announced=%t", buffered, announced), func(t *testing.T) {
				simulateTier(t, mebibyte, func(t *testing.T, r *tieredRig) {
					body, response := film(3*mebibyte+17), r.response()
					response.Buffered, response.Length = buffered, -1
					if announced {
						response.Length = int64(len(body))
					}
					f := r.lookup(get("/film"), Miss).Fill
					r.begin(f, response)
					test(t, r, f, body)
					f.Close()
					r.checkReleased()
				})
			})
		}
	}
}

func (r *tieredRig) write(f *Fill, body []byte) {
	r.t.Helper()
	for ; len(body) > 0; body = body[min(len(body), 50_000):] {
		_, err := f.Write(body[:min(len(body), 50_000)])
		r.must(err)
		if used := r.store.Used(); used > r.limit {
			r.t.Fatalf("%d bytes in use", used)
		}
	}
}

func TestBodyLargerThanMemoryIsSpooled(t *testing.T) {
	eachKindOfFetch(t, func(t *testing.T, r *tieredRig, f *Fill, body []byte) {
		quick, idle := download(f.Reader()), f.Reader()
		r.write(f, body[:10_000])
		first, err := idle.Next() // which it holds while the body moves to the tier
		r.must(err)
		first = bytes.Clone(first)
		r.write(f, body[10_000:2*mebibyte])
		late := r.wait(get("/film"))
		r.write(f, body[2*mebibyte:])
		r.must(f.Finish([]byte("extra")))

		equal(t, "the quick client", bytes.Equal(<-quick, body), true)
		equal(t, "the idle client", bytes.Equal(append(first, <-download(idle)...), body), true)
		equal(t, "the late client", bytes.Equal(<-download((<-late).Body), body), true)
		equal(t, "spooled", r.TierStats().Spooled, 1)
		equal(t, "cold", r.TierStats().Cold, 1)
		r.save()
		found := attach(t, r.tier.crash(0), r.limit).restored().lookup(get("/film"), Hit)
		equal(t, "after a restart", bytes.Equal(<-download(found.Body), body), true)
		equal(t, "extra", string(found.Object.Extra()), "extra")
	})
}

func TestInvalidationDuringASpool(t *testing.T) {
	eachKindOfFetch(t, func(t *testing.T, r *tieredRig, f *Fill, body []byte) {
		got, slow := download(f.Reader()), f.Reader()
		r.write(f, body[:mebibyte])
		r.Purge(keyOf("/film"), Source{})
		r.write(f, body[mebibyte:])
		r.must(f.Finish(nil))
		equal(t, "the client's body is whole", bytes.Equal(<-got, body), true)
		equal(t, "so is that of one far behind", bytes.Equal(<-download(slow), body), true)
		r.expect(get("/film"), Miss)
		r.save()
		equal(t, "records", len(r.tier.current().records), 0)
	})
}

func TestInvalidatedSpoolEndsWithItsLastClient(t *testing.T) {
	simulateTier(t, mebibyte, func(t *testing.T, r *tieredRig) {
		f, client := r.beginFilm()
		r.Purge(keyOf("/film"), Source{})
		r.write(f, film(mebibyte))
		client.Close()
		_, err := f.Write(film(mebibyte))
		equal(t, "error", err, ErrNoReaders)
		f.Close()
		r.checkReleased()
	})
}

func TestDamageToAnArrivingBodyRemovesTheObject(t *testing.T) {
	simulateTier(t, mebibyte, func(t *testing.T, r *tieredRig) {
		f, client := r.beginFilm()
		r.tier.readErr = io.EOF
		_, err := client.Next()
		client.Close()
		equal(t, "error", err, io.ErrUnexpectedEOF)
		r.expect(get("/film"), Miss)
		f.Close()
		r.checkReleased()
	})
}

// beginFilm leaves a body half way through its spool.
func (r *tieredRig) beginFilm() (*Fill, Reader) {
	f, response := r.lookup(get("/film"), Miss).Fill, r.response()
	response.Length = -1
	r.begin(f, response)
	client := f.Reader()
	r.write(f, film(mebibyte))
	return f, client
}

func TestTierThatFailsMidwayCostsNoResponse(t *testing.T) {
	for _, short := range []int{100_000, 0} {
		eachKindOfFetch(t, func(t *testing.T, r *tieredRig, f *Fill, body []byte) {
			got := download(f.Reader())
			r.write(f, body[:len(body)-short])
			synctest.Wait()
			r.tier.appendErr = ErrShortage
			r.write(f, body[len(body)-short:])
			r.must(f.Finish(nil))
			equal(t, "the client's body is whole", bytes.Equal(<-got, body), true)

			r.tier.appendErr = nil
			r.complete(r.lookup(get("/film"), HitForMiss).Fill, r.response(), string(body))
			equal(t, "the next is kept", r.expect(get("/film"), Hit) == string(body), true)
		})
	}
}

func TestSpoolThatBreaksOffLeavesNothing(t *testing.T) {
	eachKindOfFetch(t, func(t *testing.T, r *tieredRig, f *Fill, body []byte) {
		got := download(f.Reader())
		r.write(f, body[:mebibyte])
		f.Fail(errors.New("cut"))
		equal(t, "the client's body", bytes.Equal(<-got, append(body[:mebibyte:mebibyte], "cut"...)), true)
		equal(t, "bodies", len(r.tier.bodies), 0)
	})
}

func TestSkipReadsNothing(t *testing.T) {
	simulateTier(t, mebibyte, func(t *testing.T, r *tieredRig) {
		body := film(5 * mebibyte)
		r.complete(r.lookup(get("/film"), Miss).Fill, r.response(), string(body))
		reader, before := r.lookup(get("/film"), Hit).Body, r.tier.reads
		n, err := reader.Skip(int64(len(body) - 100))
		r.must(err)
		equal(t, "the rest", bytes.Equal(<-download(reader), body[n:]), true)
		equal(t, "reads", r.tier.reads-before, 1)
	})
}

func TestDamageMidwayRemovesTheObject(t *testing.T) {
	simulateTier(t, mebibyte, func(t *testing.T, r *tieredRig) {
		r.putSized("/film", 2*mebibyte)
		reader := r.lookup(get("/film"), Hit).Body
		r.tier.readErr = io.EOF
		n, err := io.Copy(io.Discard, &reader)
		reader.Close()
		equal(t, "bytes", n, BlockSize)
		equal(t, "error", err, io.ErrUnexpectedEOF)
		equal(t, "objects", r.Stats().Objects, 0)
	})
}

func TestShortageLosesNoObject(t *testing.T) {
	for _, size := range []int{10, 2 * mebibyte} {
		simulateTier(t, mebibyte, func(t *testing.T, r *tieredRig) {
			body := r.putSized("/a", size)
			r.save()
			r = r.crash(t).restored()
			r.tier.readErr = ErrShortage
			r.lookup(get("/a"), NoRoom)
			r.tier.readErr = nil
			equal(t, "the body", r.expect(get("/a"), Hit) == body, true)
			r.checkReleased()
		})
	}
}

func TestBodyIsWrittenOnceAShortageIsOver(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		r.tier.appendErr = ErrShortage
		r.putSized("/a", 10)
		r.putSized("/b", 10)
		synctest.Wait()
		r.tier.mu.Lock()
		r.tier.appendErr = nil
		r.tier.mu.Unlock()
		pass(retryInterval)
		equal(t, "records", len(r.tier.current().records), 2)
	})
}

func TestStaleBodyOutlastsItsObject(t *testing.T) {
	simulateTier(t, mebibyte, func(t *testing.T, r *tieredRig) {
		body := r.putSized("/film", 2*mebibyte)
		pass(150 * time.Minute)
		f := r.lookup(get("/film"), Miss).Fill
		pass(24 * time.Hour)
		equal(t, "objects", r.Stats().Objects, 0)
		equal(t, "body is whole", string(<-download(f.StaleBody())) == body, true)
		f.Close()
		r.checkReleased()
	})
}

func TestOnlyBodiesInDemandComeBackToMemory(t *testing.T) {
	const pages, size = 300, 10_000
	simulateTier(t, mebibyte, func(t *testing.T, r *tieredRig) {
		for i := range pages {
			r.putSized("/"+strconv.Itoa(i), size)
		}
		r.save()
		pass(time.Second)
		r = r.crash(t).restored()
		for i := range 3 * pages {
			pass(time.Millisecond)
			r.expect(get("/"+strconv.Itoa(i%pages)), Hit)
		}
		equal(t, "promoted by a scan", r.TierStats().Promoted, 0)
		before := r.tier.reads
		for range 5 {
			r.expect(get("/0"), Hit)
		}
		equal(t, "reads of a popular body", r.tier.reads-before, 2)
	})
}
