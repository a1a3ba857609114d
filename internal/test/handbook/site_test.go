package handbook

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"cached/internal/test/certtest"
	"cached/internal/test/rig"
)

// What the pages take for granted when they name no daemon.
const (
	defaultInstance = "varnishd"
	defaultPort     = ":6081"
	defaultAdmin    = ":6082"
	defaultMetrics  = ":9131"
	secretFile      = "/etc/cached/secret"
	vclFile         = "/etc/cached/default.vcl"
)

// A site is the machine on which the reader of one page types. Its files are
// under root, and its servers on loopback.
type site struct {
	t           *testing.T
	root, home  string
	origin      string
	authorities *x509.CertPool
	withVarnish bool // run Varnish's tools too
	skipped     bool // some command needed a program that is not installed

	ports   map[string]string // the page's addresses, and ours for them
	saved   map[string]bool   // the files that the page has told the reader to save
	servers []*server
}

// A server is a process that runs beside the commands.
type server struct {
	rig.Process
	holds []string // its addresses and work directory
}

func newSite(t *testing.T) *site {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Xkey", "product-42")
		_, _ = io.WriteString(w, "page "+r.URL.Path) // The client checks what arrives.
	}))
	t.Cleanup(origin.Close)
	s := &site{t: t, root: t.TempDir(), origin: origin.Listener.Addr().String(), ports: map[string]string{}, saved: map[string]bool{}}
	s.home = filepath.Join(s.root, "home")
	s.writeFiles()
	t.Cleanup(func() {
		for _, running := range slices.Backward(s.servers) {
			if err := running.Stop(); err != nil {
				t.Error(err)
			}
		}
	})
	return s
}

// writeFiles makes the files that the pages suppose the reader to have.
func (s *site) writeFiles() {
	write := func(content string, names ...string) {
		for _, name := range names {
			must(s.t, os.MkdirAll(filepath.Dir(s.path(name)), 0o700))
			must(s.t, os.WriteFile(s.path(name), []byte(content), 0o600))
		}
	}
	write(fmt.Sprintf("vcl 4.1;\nbackend default { .host = %q; }\n", s.origin), "site.vcl", vclFile, "/etc/varnish/default.vcl")
	write("one secret\n", "secret", secretFile)
	write("another secret\n", "/etc/varnish/secret", "nats.password")
	write("ping\nban obj.status != 0\n", "commands.txt")
	write("", "/usr/local/bin/cached", "/usr/local/sbin/.keep", "/var/log/cached/.keep")

	certificate := certtest.New(s.t, "localhost")
	s.authorities = certificate.Roots
	write(string(certificate.CertPEM)+string(certificate.KeyPEM), "site.pem")
	write(string(certificate.CertPEM), "shop.pem", "blog.pem", "edge.pem", "nats.pem", "ca.pem")
	write(string(certificate.KeyPEM), "shop.key", "blog.key", "edge.key", "nats.key")

	examples, err := filepath.Glob("examples/*.[vt]*") // VCL and cases
	must(s.t, err)
	for _, name := range examples {
		write(strings.ReplaceAll(readFile(s.t, name), "127.0.0.1:8080", s.origin), name)
	}
}

// path returns our place for one of the reader's files.
func (s *site) path(name string) string {
	if !filepath.IsAbs(name) {
		name = filepath.Join("/home", name)
	}
	return filepath.Join(s.root, filepath.Clean(name))
}

// workDir returns our place for a value of -n.
func (s *site) workDir(name string) string {
	if !filepath.IsAbs(name) {
		name = filepath.Join("/var/lib/varnish", name)
	}
	return s.path(name)
}

// address returns our loopback address for one of the reader's. All ways to name
// the reader's own machine give the same.
func (s *site) address(theirs string) string {
	for _, local := range []string{"127.0.0.1:", "localhost:", "0.0.0.0:", "[::1]:"} {
		if port, ok := strings.CutPrefix(theirs, local); ok {
			theirs = ":" + port
		}
	}
	if s.ports[theirs] == "" {
		var ours string
		must(s.t, rig.FreeAddresses(&ours))
		s.ports[theirs] = ours
	}
	return s.ports[theirs]
}

var loopbackAddress = regexp.MustCompile(`127\.0\.0\.1:\d+`)

// moveAddresses replaces the reader's loopback addresses in a text with ours.
func (s *site) moveAddresses(text string) string {
	return loopbackAddress.ReplaceAllStringFunc(text, s.address)
}

// save writes a file that a page shows.
func (s *site) save(name, text string) error {
	s.saved[name] = true
	return os.WriteFile(s.path(name), []byte(s.moveAddresses(text)), 0o600)
}

// held reports whether a running server has that address or work directory.
func (s *site) held(place string) bool {
	return slices.ContainsFunc(s.servers, func(running *server) bool { return slices.Contains(running.holds, place) })
}

// start runs a server and waits until it is ready. Like the reader, it first stops
// any that is in the way.
func (s *site) start(command, holds []string, ready func() error) (err error) {
	s.servers = slices.DeleteFunc(s.servers, func(old *server) bool {
		inTheWay := slices.ContainsFunc(old.holds, func(place string) bool { return slices.Contains(holds, place) })
		if inTheWay {
			err = errors.Join(err, old.Stop())
		}
		return inTheWay
	})
	next := &server{rig.Process{Command: command, LogPath: filepath.Join(s.t.TempDir(), "log")}, holds}
	if err = errors.Join(err, next.Start()); err == nil {
		err = next.Await(s.t.Context(), ready)
	}
	if err != nil {
		next.Kill()
		return err
	}
	s.servers = append(s.servers, next)
	return nil
}

// needDaemon sees to it that a client finds a daemon at place, if the page may take
// one for granted there.
func (s *site) needDaemon(place string) error {
	if s.held(place) {
		return nil
	}
	if !slices.Contains([]string{s.workDir(defaultInstance), s.address(defaultPort), s.address(defaultAdmin), s.address(defaultMetrics)}, place) {
		return fmt.Errorf("the page has started nothing at %s", place)
	}
	_, err := s.cached([]string{"-a", defaultPort, "-T", defaultAdmin, "--metrics", defaultMetrics, "-S", secretFile, "-f", vclFile}, "")
	return err
}

// needNode is needDaemon for an admin address, which may be another machine's.
func (s *site) needNode(theirs string) error {
	host, _, _ := net.SplitHostPort(theirs)
	if ours := s.address(theirs); s.held(ours) || host == "" || ours == s.address(strings.TrimPrefix(theirs, host)) {
		return s.needDaemon(ours)
	}
	_, err := s.cached([]string{"-n", host, "-a", host + defaultPort, "-T", theirs, "-S", secretFile, "-f", vclFile}, "")
	return err
}

// startNATS runs a server at one of our addresses.
func (s *site) startNATS(address string, flags ...string) error {
	host, port, _ := net.SplitHostPort(address)
	command := append([]string{rig.NATSServer.Path(s.t, "nats-server"), "--addr", host, "--port", port, "--store_dir", s.t.TempDir()}, flags...)
	return s.start(command, []string{address}, func() error {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

// cluster points all the URLs of a --cluster flag at one server. Unless the page has
// started that, it demands the password and the TLS that the first URL implies.
func (s *site) cluster(list string) (string, error) {
	var ours []string
	var address string
	for theirs := range strings.SplitSeq(list, ",") {
		u, err := url.Parse(theirs)
		if err != nil || u.Host == "" {
			return "", fmt.Errorf("%s is not a URL", theirs)
		}
		if address == "" {
			address = s.address(u.Host)
		}
		if !s.held(address) {
			if err := s.startNATS(address, s.natsFlags(u)...); err != nil {
				return "", err
			}
		}
		u.Host = strings.Replace(address, "127.0.0.1", "localhost", 1) // the certificate's name
		ours = append(ours, u.String())
	}
	return strings.Join(ours, ","), nil
}

func (s *site) natsFlags(u *url.URL) []string {
	flags := []string{"--jetstream"}
	if password, ok := u.User.Password(); ok {
		flags = append(flags, "--user", u.User.Username(), "--pass", password)
	}
	if u.Scheme == "tls" {
		flags = append(flags, "--tlsverify", "--tlscert", s.path("nats.pem"), "--tlskey", s.path("nats.key"), "--tlscacert", s.path("ca.pem"))
	}
	return flags
}

// visit fetches a page through a listener, which also gives later commands an
// object to find.
func (s *site) visit(scheme, address string) error {
	const path = "/products/42"
	request, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, scheme+"://"+address+path, nil)
	if err != nil {
		return err
	}
	request.Host = "shop.example"
	client := http.Client{Timeout: rig.Patience, Transport: &http.Transport{
		DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: s.authorities, ServerName: "localhost"},
	}}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && string(body) != "page "+path {
		err = fmt.Errorf("a visitor gets %s: %s", response.Status, body)
	}
	return err
}
