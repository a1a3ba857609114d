package programs_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"cached/internal/test/rig"
)

func TestUnsafeRequestsRemoveSlicesAcrossAClusterAndAnUpgrade(t *testing.T) {
	t.Parallel()
	film := func(version int64) string { return strings.Repeat(fmt.Sprint(version), 10) }
	var version atomic.Int64
	arrived, upgraded := make(chan struct{}), make(chan struct{})
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			close(arrived)
			select {
			case <-upgraded:
			case <-t.Context().Done():
			}
			version.Add(1)
			w.Header().Set("Cache-Group-Invalidation", `"trailers"`)
			return
		}
		v := version.Load()
		w.Header().Set("ETag", fmt.Sprintf(`"%d"`, v))
		w.Header().Set("Cache-Groups", fmt.Sprintf(`"%ss"`, r.URL.Path[1:]))
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(film(v)))
	}))
	t.Cleanup(origin.Close)
	nats := rig.TestNATS(t, "nats")
	check(t, nats.Start(t.Context()))
	s := &shop{t: t, address: origin.Listener.Addr().String()}
	flags := []string{"--cluster", rig.ClusterFlag(nats.Address), "-t", "1h", "-p", "slice_size=4b", "-p", "standards=+unsafe_methods,+cache_groups"}
	a, b := s.startFront("a", true, flags...), s.startFront("b", false, flags...)

	send := func(f *front, method, path string) (string, error) {
		request, _ := http.NewRequestWithContext(t.Context(), method, "http://"+f.Address+path, nil)
		request.Host, request.Close = "films.example", true
		request.Header.Set("Range", "bytes=0-")
		response, err := new(http.Transport).RoundTrip(request)
		if err != nil {
			return "", err
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		return string(body), err
	}
	expect := func(path string, version int64) {
		t.Helper()
		for _, f := range []*front{a, b} {
			if got, err := send(f, http.MethodGet, path); err != nil || got != film(version) {
				t.Errorf("%s is %q, %v; want version %d", path, got, err, version)
			}
		}
	}
	a.await("cluster.sync", "Applied on 2 nodes")
	for _, path := range []string{"/film", "/trailer", "/other"} {
		expect(path, 0)
	}

	// The old process reads the answer when the new one has the objects.
	posted := make(chan error, 1)
	go func() {
		_, err := send(a, http.MethodPost, "/film")
		posted <- err
	}()
	select {
	case <-arrived:
	case err := <-posted:
		t.Fatalf("the POST has not reached the origin: %v", err)
	}
	a.run("upgrade")
	close(upgraded)
	check(t, <-posted)
	a.await("cluster.sync", "Applied on 2 nodes")
	expect("/film", 1)
	expect("/trailer", 1)
	expect("/other", 0)
}
