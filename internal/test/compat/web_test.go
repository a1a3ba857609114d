//go:build compat

package compat_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"cached/internal/test/rig"
)

// curl ignores the user's settings and proxies.
func curl(t *testing.T, args ...string) string {
	t.Helper()
	return run(t, "curl", append([]string{"-q", "--noproxy", "*", "--silent", "--show-error", "--max-time", "120"}, args...)...)
}

// writeCertificate returns a PEM file with a key and its certificate for 127.0.0.1.
func writeCertificate(t *testing.T) string {
	public, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	template := &x509.Certificate{
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore:   time.Now().Add(-time.Hour),
		NotAfter:    time.Now().Add(time.Hour),
	}
	template.Subject.CommonName = "test"
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	check(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	check(t, err)
	return writeFile(t, filepath.Join(t.TempDir(), "site.pem"),
		string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}))+
			string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}

func TestCompatHTTP2(t *testing.T) {
	t.Parallel()
	// Larger than any flow-control window that the clients start with.
	large := strings.Repeat("0123456789abcdef", 1<<17)
	upload := writeFile(t, filepath.Join(t.TempDir(), "upload"), large)
	vcl := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		switch body, _ := io.ReadAll(r.Body); r.URL.Path {
		case "/echo":
			fmt.Fprintf(w, "%s", body)
		case "/large":
			fmt.Fprint(w, large)
		default:
			fmt.Fprint(w, "small page")
		}
	})
	certificate := writeCertificate(t)
	s := startCached(t, vcl, "-p", "feature=+http2", "-t", "3600", "-a", "127.0.0.1:0,https", "--tls-cert", certificate)

	for _, c := range []struct {
		protocol, site string
		flags          []string
	}{
		{"h2c", s.url(""), []string{"--http2-prior-knowledge"}},
		{"h2", "https://" + s.addresses[1], []string{"--http2", "--cacert", certificate}},
	} {
		t.Run(c.protocol, func(t *testing.T) {
			get := func(path string, flags ...string) string {
				return curl(t, append(append(flags, c.flags...), c.site+path)...)
			}
			wantLines(t, get("/small", "-i"), `HTTP/2 200 ?`, `x-varnish: \d+`, "small page")
			wantLines(t, get("/small", "-i"), `HTTP/2 200 ?`, `x-varnish: \d+ \d+`, "content-length: 10", "small page")
			wantLines(t, get("/small", "-I"), `HTTP/2 200 ?`, "content-length: 10")
			wantLines(t, get("/small", "-i", "-r", "6-"), `HTTP/2 206 ?`, "content-range: bytes 6-9/10", "page")
			for _, body := range []string{get("/large"), get("/large"), get("/echo", "--data-binary", "@"+upload)} {
				if body != large {
					t.Errorf("a body of %d bytes came as another of %d", len(large), len(body))
				}
			}
			wantLines(t, run(t, "h2load", "-n", "2000", "-c", "4", "-m", "20", c.site+"/crowd"),
				"Application protocol: "+c.protocol, `requests: .* 2000 succeeded, 0 failed, 0 errored, 0 timeout`,
				`status codes: 2000 2xx, .*`, `traffic: .* \(20000\) data`)
			wantLines(t, run(t, "h2load", "-n", "8", "-m", "8", "-w", "14", c.site+"/large"),
				`requests: .* 8 succeeded, .*`, fmt.Sprintf(`traffic: .* \(%d\) data`, 8*len(large)))
		})
	}
	t.Run("upgrade", func(t *testing.T) {
		wantLines(t, curl(t, "--http2", "-i", s.url("/small")), `HTTP/(2|1\.1) 200.*`, "small page")
	})
}

const nginxConf = `
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
	access_log off;
	client_body_temp_path tmp;
	proxy_temp_path tmp;
	fastcgi_temp_path tmp;
	uwsgi_temp_path tmp;
	scgi_temp_path tmp;
	types { text/plain go; image/png png; image/jpeg jpeg; }
	gzip on;
	gzip_vary on;
	gzip_types text/plain;
	server { listen %s; root site; expires 1h; }
}
`

// The site is a copy of Go's image packages: sources, which nginx compresses,
// and pictures, which it does not.
func TestCompatNginxSite(t *testing.T) {
	t.Parallel()
	dir, address := t.TempDir(), freeAddress(t, "127.0.0.3")
	root := filepath.Join(dir, "site")
	check(t, os.CopyFS(root, os.DirFS(filepath.Join(strings.TrimSpace(run(t, "go", "env", "GOROOT")), "src", "image"))))
	conf := writeFile(t, filepath.Join(dir, "nginx.conf"), fmt.Sprintf(nginxConf, address))
	nginx := background(t, command(t, "nginx", "-p", dir, "-c", conf, "-e", "stderr"))
	nginx.await(t, "nginx's port", func() bool { return accepts(address) })
	s := startCached(t, vclFor(address))

	var paths []string
	check(t, fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			paths = append(paths, path)
		}
		return err
	}))
	// crawl fetches every file, and checks its bytes and whether it was a hit.
	crawl := func(wantHit func(path string) bool, flags ...string) {
		t.Helper()
		copies := t.TempDir()
		args := append([]string{"--fail", "--create-dirs", "--write-out", `%header{x-varnish}\n`}, flags...)
		for _, path := range paths {
			args = append(args, "-o", filepath.Join(copies, path), s.url("/"+path))
		}
		ids := strings.Split(curl(t, args...), "\n")
		for i, path := range paths {
			if hit := strings.Contains(ids[i], " "); hit != wantHit(path) {
				t.Errorf("%s: hit is %t", path, hit)
			}
			if readFile(t, copies, path) != readFile(t, root, path) {
				t.Errorf("%s differs from the file", path)
			}
		}
	}
	all, none := func(string) bool { return true }, func(string) bool { return false }
	cacheadm := func(args ...string) { run(t, rig.Shipped.Path(t, "cacheadm"), s.toolArgs(args...)...) }

	crawl(none)
	crawl(all)
	crawl(all, "--compressed")
	cacheadm("--literal", "ban", "req.url", "~", `\.png$`)
	crawl(func(path string) bool { return !strings.HasSuffix(path, ".png") })

	writeFile(t, filepath.Join(root, "image.go"), "edited")
	if curl(t, s.url("/image.go")) == "edited" {
		t.Error("the edit shows before any ban")
	}
	cacheadm("ban obj.status != 0")
	crawl(none, "--compressed")
	crawl(all)

	etag := curl(t, "-o", os.DevNull, "--write-out", "%header{etag}", s.url("/geom.go"))
	wantLines(t, curl(t, "-i", "-H", "If-None-Match: "+etag, s.url("/geom.go")), "HTTP/1.1 304 Not Modified")
	if got, want := curl(t, "-r", "100-199", s.url("/geom.go")), readFile(t, root, "geom.go")[100:200]; got != want {
		t.Errorf("a range of a compressed file is %q, want %q", got, want)
	}
}

func readFile(t *testing.T, dir, path string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(dir, path))
	check(t, err)
	return string(data)
}
