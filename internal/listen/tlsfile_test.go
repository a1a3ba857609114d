package listen

import (
	"crypto/tls"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"cached/internal/test/certtest"
)

func TestTLSFileMistakesAreNamed(t *testing.T) {
	const frontend = "frontend = \":1\"\n"
	for text, want := range map[string]string{
		"# nothing":                          "declares no frontend",
		frontend + "workers = 4":             "line 2: workers: there is no such setting",
		frontend + "ciphers":                 "line 2: expected 'key = value', found ciphers",
		frontend + "ciphers =\nname = x":     "line 3: expected a value for ciphers",
		frontend + `pem-file = "open`:        "expected a value for pem-file",
		frontend + "ciphers = { a = b }":     "takes no block",
		frontend + `ciphers = "DHE:RC4"`:     "leave none",
		frontend + `ciphersuites = "AES"`:    "no cipher suite of TLS 1.3",
		frontend + `ecdh-curve = "X448"`:     "none of the curves",
		frontend + "tls-protos = SSLv3":      "no usable protocol",
		frontend + "tls-protos = TLSv2":      "Unknown protocol specifier: TLSv2",
		frontend + "sni-nomatch-abort = 1":   "use on or off",
		frontend + "pem-file = { name = a }": "needs a cert",
		"frontend = { host = a }":            "needs a port",
		"frontend = { port = 1":              "expected 'key = value' or '}', found the end",
		"frontend = { a = { b = { c = d }}}": "expected a value for b",
		`frontend = "a:99999"`:               "neither a number",
	} {
		_, err := ReadTLSFile(strings.NewReader(text))
		wantError(t, err, want)
	}
}

func TestCipherLists(t *testing.T) {
	for list, want := range map[string]int{
		"HIGH:!aNULL:!MD5": 10, "HIGH:!SHA1": 6, "EECDH+AESGCM:EDH+AESGCM": 4, "!AES:ALL": 2, "ALL:-aRSA:ECDHE-RSA-AES128-SHA": 6, "ECDSA+AES256+AESGCM": 1,
	} {
		var p Policy
		if _, err := p.SetCiphers(list); err != nil || len(p.Ciphers) != want {
			t.Errorf("%s selects %d ciphers (%v), want %d", list, len(p.Ciphers), err, want)
		}
	}
}

// served returns the first name of the certificate that a client gets, or "refused".
func served(l *Listener, client *tls.Config) string {
	cert, err := shown(l, client)
	if err != nil {
		return "refused"
	}
	return cert.DNSNames[0]
}

func TestTLSFileIsObeyed(t *testing.T) {
	pem := func(name string) string {
		pair := writePair(t, certtest.New(t, name))
		return fmt.Sprintf("pem-file = { cert = %q private-key = %q }\n", pair.Cert, pair.Key)
	}
	file := must(ReadTLSFile(strings.NewReader(`
frontend = "127.0.0.1:0" # tls0
frontend = {
	host = "127.0.0.1"  port = "0"  name = own
	tls-protos = TLSv1.3
	` + pem("own.test") + `
}
frontend = {
	host = "127.0.0.1"  port = 0
	sni-nomatch-abort = on  match-global-certs = "yes"
	` + pem("strict.test") + `
}
tls-protos = SSLv3 TLSv1.2 TLSv1.3
ciphers = "EECDH+AESGCM:EDH+AESGCM"
ciphersuites = "TLS_AES_256_GCM_SHA384"
ecdh-curve = "prime256v1"
prefer-server-ciphers = on
` + pem("a.test") + pem("last.test"))))
	if notes := strings.Join(file.Notes, "\n"); len(file.Notes) != 4 || !strings.Contains(notes, "line 15: SSLv3") || !strings.Contains(notes, ": EDH+AESGCM") {
		t.Errorf("the notes are:\n%s", notes)
	}
	table := &Table{Options: Options{Certificates: must(NewCertificates(TLSConfig{Sources: file.Certificates}))}}
	t.Cleanup(func() { check(t, table.Close()) })
	check(t, table.OpenClients(file.Listeners...))
	listeners := make(map[string]*Listener)
	for _, l := range table.Listeners(Clients) {
		listeners[l.Name] = l
		go serveHandshakes(l)
	}
	tls12 := func(suite uint16) *tls.Config {
		return &tls.Config{MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{suite}}
	}
	for i, c := range []struct {
		listener string
		client   *tls.Config
		want     string
	}{
		{"tls0", &tls.Config{ServerName: "a.test"}, "a.test"},
		{"tls0", &tls.Config{ServerName: "own.test"}, "last.test"},
		{"tls0", tls12(tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256), "last.test"},
		{"tls0", tls12(tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256), "refused"},
		{"tls0", &tls.Config{CurvePreferences: []tls.CurveID{tls.X25519}}, "refused"},
		{"own", &tls.Config{ServerName: "a.test"}, "own.test"},
		{"own", tls12(tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256), "refused"},
		{"tls1", &tls.Config{ServerName: "a.test"}, "a.test"},
		{"tls1", &tls.Config{}, "strict.test"},
		{"tls1", &tls.Config{ServerName: "other.test"}, "refused"},
	} {
		if got := served(listeners[c.listener], c.client); got != c.want {
			t.Errorf("client %d of %s gets %s, want %s", i, c.listener, got, c.want)
		}
	}
}

func TestStagedCertificatesWaitForTheCommit(t *testing.T) {
	refuse := false
	l, c := openTLS(t, "127.0.0.1:0,TLS", TLSConfig{RefuseDuplicates: func() bool { return refuse }})
	go serveHandshakes(l)
	expect := func(want string) {
		t.Helper()
		if got := served(l, &tls.Config{ServerName: "shop.test"}); got != want {
			t.Fatalf("a client gets %s, want %s", got, want)
		}
	}
	source := func(id string) Source {
		return Source{ID: id, Pair: writePair(t, certtest.New(t, id+".test", "shop.test"))}
	}
	first := source("first")
	check(t, c.Stage(first))
	expect("refused")
	c.Commit()
	expect("first.test")

	wantError(t, c.Stage(source("first")), "already exists")
	wantError(t, c.Discard("other"), "ID not found")
	check(t, c.Discard("first"))
	check(t, c.Stage(source("second")))
	expect("first.test")
	c.Rollback()
	c.Commit()
	expect("first.test")

	newer := source("newer")
	must(newer.Policy.SetProtocols("TLSv1.3"))
	refuse = true
	wantError(t, c.Stage(newer), "'shop.test' already loaded, as first")
	refuse = false
	check(t, c.Stage(newer))
	c.Commit()
	expect("newer.test")
	if got := served(l, &tls.Config{ServerName: "shop.test", MaxVersion: tls.VersionTLS12}); got != "refused" {
		t.Errorf("TLS 1.2 gets %s", got)
	}

	check(t, os.Remove(first.Cert))
	wantError(t, c.Reload(), first.Cert)
	check(t, c.Discard("newer"))
	c.Commit()
	expect("first.test")
}

func TestCertificatesAreLimited(t *testing.T) {
	c, source := must(NewCertificates(TLSConfig{})), Source{Pair: writePair(t, certtest.New(t, "shop.test"))}
	check(t, c.Stage(source))
	c.ring.Entries = slices.Repeat(c.ring.Entries, maxCertificates)
	wantError(t, c.Stage(source), "which is the limit")
}

func FuzzTLSFile(f *testing.F) {
	f.Add("frontend = { port = 443 pem-file = { cert = \"a\" } } # b\ntls-protos = TLSv1.2 TLSv1.3 ciphers = \"HIGH:!+:-\"")
	f.Fuzz(func(t *testing.T, text string) {
		file, err := ReadTLSFile(strings.NewReader(text))
		if err == nil && (len(file.Listeners) == 0 || slices.ContainsFunc(file.Listeners, func(s Spec) bool { return !s.TLS })) {
			t.Fatalf("%q declares %+v", text, file.Listeners)
		}
	})
}
