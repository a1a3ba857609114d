package cache

import (
	"fmt"
	"strings"
	"testing"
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
	r.store = r.AddStore("small", 4*mebibyte)
	body, held := make([]byte, mebibyte), 0
	for i := range 10 {
		f, response := r.lookup(get(fmt.Sprint("/", i)), Miss).Fill, r.response()
		response.Length, response.Buffered = mebibyte, true
		r.begin(f, response)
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
