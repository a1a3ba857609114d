package server

import (
	"context"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"cached/internal/listen"
	"cached/internal/txn"
)

// The requests are as net/http's server hands them over; its client would send few of them.
func TestStreamThatHTTP1WouldMisreadIsRefused(t *testing.T) {
	f := newFixture(t)
	f.hook = synthesize
	s := &session{server: f.Server}
	s.Open(f.env)
	s.SetPeer(&listen.Peer{Listener: new(listen.Listener)})
	for _, c := range []struct {
		method, path, declared string
		length                 int64
		want                   int
	}{
		{"POST", "/", "2", 2, 200},
		{"POST", "/", "", -1, 200},
		{"OPTIONS", "*", "", 0, 200},
		{"GET", "http://other.test/", "", 0, 400},
		{"GET", "/a b", "", 0, 400},
		{"GET /a", "/", "", 0, 400},
		{"POST", "/", "2", 0, 400},
		{"POST", "/", "two", 0, 400},
		{"HEAD", "/", "2", 2, 400},
	} {
		in := httptest.NewRequest(http.MethodPost, "/", strings.NewReader("ab"))
		in.Method, in.RequestURI, in.ContentLength = c.method, c.path, c.length
		if c.declared != "" {
			in.Header.Set("Content-Length", c.declared)
		}
		out := httptest.NewRecorder()
		if serveStream(s, out, in); out.Code != c.want {
			t.Errorf("%+v: got %d", c, out.Code)
		}
	}
}

func TestVCLStopsOnceTheClientHasReset(t *testing.T) {
	for feature, want := range map[string][]txn.Sub{
		"+vcl_req_reset": {txn.SubRecv},
		"-vcl_req_reset": {txn.SubRecv, txn.SubHash, txn.SubSynth},
	} {
		f := newFixture(t, "feature", feature)
		wanted, reset := context.WithCancel(t.Context())
		var ran []txn.Sub
		f.hook = func(sub txn.Sub, ctx *txn.Context) txn.Action {
			ran = append(ran, sub)
			reset()
			return synthesize(sub, ctx)
		}
		s := &session{server: f.Server}
		s.Open(f.env)
		s.SetPeer(&listen.Peer{Listener: new(listen.Listener)})
		out := httptest.NewRecorder()
		stream := &http2Stream{session: s, writer: out, control: http.NewResponseController(out), incoming: httptest.NewRequestWithContext(wanted, http.MethodGet, "/", nil)}
		stream.serve()
		reset()
		if !slices.Equal(ran, want) || stream.whole != (len(want) > 1) {
			t.Errorf("with %s, %v ran, and the response is whole: %v", feature, ran, stream.whole)
		}
	}
}

// synthesize is a hook that answers every request with 200.
func synthesize(sub txn.Sub, ctx *txn.Context) txn.Action {
	if sub != txn.SubRecv {
		return txn.Continue
	}
	ctx.Return.Status = http.StatusOK
	return txn.ActionSynth
}
