package daemon

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
)

// Passes share their chunks, and pipes the kernel's buffers.
func TestLargeBodiesReachTheirOwnClients(t *testing.T) {
	t.Parallel()
	bodyOf := func(path string) []byte {
		body := make([]byte, 3<<20)
		_, _ = rand.NewChaCha8(sha256.Sum256([]byte(path))).Read(body)
		return body
	}
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "private")
		_, _ = w.Write(bodyOf(r.URL.Path))
	}))
	defer origin.Close()
	config := testConfig(t)
	config.Backend = origin.Listener.Addr().String()
	s := &site{t: t}
	var err error
	if s.Daemon, err = Open(t.Context(), config); err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	s.begin()

	var clients sync.WaitGroup
	for n := range 12 {
		// The built-in VCL fetches the first, passes the second and pipes the third.
		method, path := []string{http.MethodGet, http.MethodPost, "FETCH"}[n%3], fmt.Sprint("/", n)
		clients.Go(func() {
			request, _ := http.NewRequest(method, "http://"+s.shared.Listeners[0].Addr().String()+path, nil)
			request.Close = true
			response, err := new(http.Transport).RoundTrip(request)
			if err != nil {
				t.Error(err)
				return
			}
			defer response.Body.Close()
			if got, err := io.ReadAll(response.Body); err != nil || !bytes.Equal(got, bodyOf(path)) {
				t.Errorf("%s %s: got %d bytes that are not its own (%v)", method, path, len(got), err)
			}
		})
	}
	clients.Wait()
	s.await("stats s_pipe", `200 \S+ +4 `)
}
