package server

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"

	"cached/internal/txn"
)

// mirror answers with what it was asked, and then as many bytes as the URL says.
func mirror(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body) // A short one shows in the sum.
	size, _ := strconv.Atoi(r.FormValue("size"))
	status, _ := strconv.Atoi(r.FormValue("status"))
	w.Header()["X-Echo"] = r.Header["X-Asked"]
	w.Header().Set("X-Seen", fmt.Sprintf("%s %s %s %x", r.Method, r.RequestURI, r.Header.Get("Cookie"), sha256.Sum256(body)))
	w.WriteHeader(status)
	_, _ = io.CopyN(w, rand.NewChaCha8([32]byte{byte(size)}), int64(size)) // Some statuses take no body.
}

// exchangeAtRandom makes the request of a seed, and describes its response.
func exchangeAtRandom(client *http.Client, address string, seed uint64) string {
	random := rand.New(rand.NewPCG(seed, 0))
	size := func(bits int) int { return random.IntN(1 << random.IntN(bits)) }
	method := []string{"GET", "GET", "HEAD", "POST", "PUT"}[random.IntN(5)]
	var body io.Reader
	if method[0] == 'P' {
		if body = bytes.NewReader(make([]byte, size(19))); random.IntN(2) == 0 {
			body = io.MultiReader(body) // of unknown length
		}
	}
	url := fmt.Sprintf("http://%s/%d?size=%d&status=%d", address, seed, size(19), []int{200, 200, 204, 404, 500}[random.IntN(5)])
	request, err := http.NewRequest(method, url, body)
	if err != nil {
		return err.Error()
	}
	for range random.IntN(4) {
		request.Header.Add("X-Asked", strings.Repeat(string(rune('!'+random.IntN(90))), size(16)))
		request.AddCookie(&http.Cookie{Name: "c", Value: strconv.Itoa(size(8))})
	}
	response, err := client.Do(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	var from io.Reader = response.Body
	if random.IntN(8) == 0 {
		from = io.LimitReader(from, 100) // The stream is then cancelled.
	}
	got, err := io.ReadAll(from)
	return fmt.Sprintf("%s %d %s %x %x %v", response.Proto, response.StatusCode, response.Header["X-Seen"],
		sha256.Sum256(fmt.Append(nil, response.Header["X-Echo"])), sha256.Sum256(got), err)
}

func TestHTTP2EqualsNetHTTP(t *testing.T) {
	protocols := new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true)
	reference := httptest.NewUnstartedServer(http.HandlerFunc(mirror))
	reference.Config.Protocols = protocols
	reference.Start()
	defer reference.Close()
	s := newSiteOf(t, mirror, 0, func(sub txn.Sub, _ *txn.Context) txn.Action {
		if sub == txn.SubRecv {
			return txn.ActionPass
		}
		return txn.Continue
	})
	for i, config := range []http.HTTP2Config{{}, {MaxReceiveBufferPerStream: 5000, MaxDecoderHeaderTableSize: 1}, {MaxReceiveBufferPerConnection: 1 << 16, MaxEncoderHeaderTableSize: 100}} {
		client := &http.Client{Transport: &http.Transport{Protocols: protocols, HTTP2: &config}, Timeout: patience}
		var workers sync.WaitGroup
		for worker := range 8 {
			workers.Go(func() {
				for n := range 10 {
					seed := uint64(1000*i + 100*worker + n)
					got, want := exchangeAtRandom(client, s.listener.Endpoint, seed), exchangeAtRandom(client, reference.Listener.Addr().String(), seed)
					if got != want || !strings.HasPrefix(got, "HTTP/2.0") {
						t.Errorf("seed %d:\n got %s\nwant %s", seed, got, want)
					}
				}
			})
		}
		workers.Wait()
		client.CloseIdleConnections()
	}
}
