package proof

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"testing"
	"time"
)

// page is a URL of the site, by number. Neighbours form a group, with a tag.
type page int

const (
	groupSize = 4
	briefLife = time.Second
)

func (p page) group() int  { return int(p) / groupSize }
func (p page) tag() string { return fmt.Sprint("group", p.group()) }
func (p page) url() string { return fmt.Sprintf("/%d/%d", p.group(), p) }

func (p page) groupPages() []page {
	var pages []page
	for i := range groupSize {
		pages = append(pages, page(p.group()*groupSize+i))
	}
	return pages
}

// body returns what the origin sends as that version of the page. A few are large
// enough to be kept in chunks.
func (p page) body(version int64) []byte {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(p, " ", version))
	source := rand.NewChaCha8(seed)
	size := source.Uint64() % 6000
	if p%250 == 1 {
		size += 300_000
	}
	body := make([]byte, size)
	_, _ = source.Read(body) // it never fails
	return body
}

// site is the origin. Every response is a new version.
type site struct {
	vclPath string
	// Pages from firstBrief on expire after briefLife, without grace.
	firstBrief page
	version    atomic.Int64
}

const siteVCL = `vcl 4.1;
import invalidate;
import purge;
import std;
import xkey;

backend default { .host = %q; }

sub vcl_recv {
	if (req.method == "PURGE") {
		return (purge);
	}
	if (req.method == "SOFTPURGE") {
		return (hash);
	}
	if (req.method == "BAN") {
		if (!std.ban(req.http.Expression)) {
			return (synth(400, std.ban_error()));
		}
		return (synth(200));
	}
	if (req.method == "BANNOW") {
		set req.http.Count = invalidate.ban_now(req.http.Expression);
	} else if (req.method == "SOFTBAN") {
		set req.http.Count = invalidate.ban_soft(req.http.Expression);
	} else if (req.method == "PURGETAG") {
		set req.http.Count = xkey.purge(req.http.Tag);
	} else if (req.method == "SOFTPURGETAG") {
		set req.http.Count = xkey.softpurge(req.http.Tag);
	}
	if (req.http.Count == "-1") {
		return (synth(400, invalidate.error()));
	} else if (req.http.Count) {
		return (synth(200));
	}
	if (req.http.Refresh) {
		set req.hash_always_miss = true;
	}
}

sub soft_purge {
	if (req.method == "SOFTPURGE") {
		purge.soft();
		return (synth(200));
	}
}

sub vcl_hit { call soft_purge; }

sub vcl_miss {
	call soft_purge;
	if (req.http.Peek) {
		return (synth(404));
	}
}

sub vcl_deliver { set resp.http.Fresh = obj.ttl > 0s; }
`

func newSite(t *testing.T, firstBrief page) *site {
	t.Helper()
	s := &site{vclPath: filepath.Join(t.TempDir(), "site.vcl"), firstBrief: firstBrief}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{group}/{page}", s.serve)
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	check(t, os.WriteFile(s.vclPath, fmt.Appendf(nil, siteVCL, server.Listener.Addr()), 0o600))
	return s
}

func (s *site) serve(w http.ResponseWriter, r *http.Request) {
	number, err := strconv.Atoi(r.PathValue("page"))
	if err != nil {
		http.NotFound(w, r)
		return
	}
	p, version := page(number), s.version.Add(1)
	body, h := p.body(version), w.Header()
	h.Set("Cache-Control", "max-age=86400, stale-while-revalidate=86400")
	if p >= s.firstBrief {
		h.Set("Cache-Control", fmt.Sprintf("max-age=%.0f, stale-while-revalidate=0", briefLife.Seconds()))
	}
	h.Set("Content-Type", "application/octet-stream")
	h.Set("Content-Length", strconv.Itoa(len(body)))
	h.Set("Page", strconv.Itoa(number))
	h.Set("Version", strconv.FormatInt(version, 10))
	h.Set("Xkey", p.tag())
	_, _ = w.Write(body) // the cache may have been killed
}
