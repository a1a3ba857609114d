package listen

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"cached/internal/test/certtest"
)

func writePair(t *testing.T, c certtest.Certificate) Pair {
	t.Helper()
	dir := t.TempDir()
	pair := Pair{filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")}
	check(t, os.WriteFile(pair.Cert, c.CertPEM, 0o600))
	check(t, os.WriteFile(pair.Key, c.KeyPEM, 0o600))
	return pair
}

// prefixed sends a prefix in one piece with the first write.
type prefixed struct {
	net.Conn
	prefix string
}

func (p *prefixed) Write(data []byte) (int, error) {
	_, err := io.WriteString(p.Conn, p.prefix+string(data))
	p.prefix = ""
	return len(data), err
}

// shakeHands returns the server's view of a TLS connection, and the first name
// in the certificate that the client got.
func shakeHands(t *testing.T, l *Listener, prefix, serverName string, protocols ...string) (*Peer, string) {
	t.Helper()
	client, server := connect(t, l)
	secure := tls.Client(&prefixed{client, prefix}, &tls.Config{ServerName: serverName, NextProtos: protocols, InsecureSkipVerify: true})
	done := make(chan error, 1)
	go func() { done <- secure.Handshake() }()
	peer := must(l.Handshake(server, later()))
	check(t, <-done)
	return peer, secure.ConnectionState().PeerCertificates[0].DNSNames[0]
}

func openTLS(t *testing.T, arg string, config TLSConfig) (*Listener, *Certificates) {
	t.Helper()
	certificates := must(NewCertificates(config))
	t.Cleanup(func() { check(t, certificates.Close()) })
	return open(t, Options{Certificates: certificates}, arg), certificates
}

func TestCertificateBySNI(t *testing.T) {
	l, _ := openTLS(t, "127.0.0.1:0,https", TLSConfig{Pairs: []Pair{
		writePair(t, certtest.New(t, "first.test")),
		writePair(t, certtest.New(t, "*.shop.test")),
		writePair(t, certtest.New(t, "www.shop.test", "shop.test")),
	}})
	for name, want := range map[string]string{
		"": "first.test", "other.test": "first.test", "a.b.shop.test": "first.test",
		"img.shop.test": "*.shop.test", "WWW.shop.test": "www.shop.test", "shop.test": "www.shop.test",
	} {
		if _, got := shakeHands(t, l, "", name); got != want {
			t.Errorf("%q got the certificate for %s, want %s", name, got, want)
		}
	}
}

// onlyRSA is a client that cannot verify ECDSA.
func onlyRSA(name string) *tls.Config {
	return &tls.Config{ServerName: name, MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256}}
}

// shown returns the certificate that a client gets from a listener which serves.
func shown(l *Listener, client *tls.Config) (*x509.Certificate, error) {
	client.InsecureSkipVerify = client.RootCAs == nil
	conn, err := tls.Dial("tcp", l.Endpoint, client)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0], nil
}

func TestCertificateSuitsTheClient(t *testing.T) {
	key := must(rsaKey.generate())
	l, _ := openTLS(t, "127.0.0.1:0,https", TLSConfig{Pairs: []Pair{
		writePair(t, certtest.New(t, "shop.test", "www.blog.test")),
		writePair(t, certtest.ForKey(t, key, "*.wiki.test")),
		writePair(t, certtest.ForKey(t, key, "shop.test")),
		writePair(t, certtest.ForKey(t, key, "*.blog.test")),
	}})
	go serveHandshakes(l)
	for name, want := range map[string]string{"": "shop.test", "other.test": "shop.test", "shop.test": "shop.test", "www.blog.test": "*.blog.test"} {
		if cert, err := shown(l, onlyRSA(name)); err != nil || cert.DNSNames[0] != want {
			t.Errorf("an RSA client that asks for %q does not get %s: %v", name, want, err)
		}
		if cert := must(shown(l, &tls.Config{ServerName: name})); cert.PublicKeyAlgorithm != x509.ECDSA {
			t.Errorf("another client that asks for %q gets %v", name, cert.PublicKeyAlgorithm)
		}
	}
}

func TestHTTP2CanBeRefused(t *testing.T) {
	var refused atomic.Bool
	certificates := must(NewCertificates(TLSConfig{Pairs: []Pair{writePair(t, certtest.New(t, "shop.test"))}}))
	l := open(t, Options{Certificates: certificates, RefuseHTTP2: refused.Load}, "127.0.0.1:0,https")
	for _, want := range []string{"h2", "http/1.1", "h2"} {
		refused.Store(want != "h2")
		if peer, _ := shakeHands(t, l, "", "shop.test", "h2", "http/1.1"); peer.ALPN != want {
			t.Errorf("got %q, want %q", peer.ALPN, want)
		}
	}
}

func TestALPNAfterProxyHeader(t *testing.T) {
	l, _ := openTLS(t, "127.0.0.1:0,PROXY,https", TLSConfig{Pairs: []Pair{writePair(t, certtest.New(t, "shop.test"))}})
	for want, offered := range map[string][]string{"h2": {"http/1.1", "h2"}, "http/1.1": {"http/1.1"}, "http/1.0": {"http/1.0"}, "": nil} {
		peer, _ := shakeHands(t, l, "PROXY TCP4 1.2.3.4 5.6.7.8 9 10\r\n", "shop.test", offered...)
		if peer.ALPN != want || peer.TLS.ServerName != "shop.test" || peer.Client.String() != "1.2.3.4:9" || len(peer.Early) > 0 {
			t.Errorf("offering %v: %+v", offered, peer)
		}
	}
}

func TestReload(t *testing.T) {
	pair := writePair(t, certtest.New(t, "old.test"))
	l, certificates := openTLS(t, "127.0.0.1:0,https", TLSConfig{Pairs: []Pair{pair}})
	renewed := certtest.New(t, "new.test")

	check(t, os.WriteFile(pair.Cert, renewed.CertPEM, 0o600))
	wantError(t, certificates.Reload(), "private key does not match")
	if _, got := shakeHands(t, l, "", ""); got != "old.test" {
		t.Errorf("after a failed reload: %s", got)
	}
	check(t, os.WriteFile(pair.Key, renewed.KeyPEM, 0o600))
	check(t, certificates.Reload())
	if _, got := shakeHands(t, l, "", ""); got != "new.test" {
		t.Errorf("after a reload: %s", got)
	}
}

func TestPEMFiles(t *testing.T) {
	c := certtest.New(t, "shop.test")
	load := func(content []byte) error {
		path := filepath.Join(t.TempDir(), "both.pem")
		check(t, os.WriteFile(path, content, 0o600))
		_, err := NewCertificates(TLSConfig{Pairs: []Pair{{Cert: path}}})
		return err
	}
	fromWindows := func(text []byte) []byte {
		return append([]byte("\ufeff"), bytes.ReplaceAll(bytes.TrimSpace(text), []byte("\n"), []byte("\r\n"))...)
	}
	check(t, load(slices.Concat(fromWindows(c.KeyPEM), fromWindows(c.CertPEM))))
	both := slices.Concat(c.CertPEM, c.KeyPEM)
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		check(t, load(must(unicode.UTF16(order, unicode.UseBOM).NewEncoder().Bytes(both))))
		wantError(t, load(must(unicode.UTF16(order, unicode.IgnoreBOM).NewEncoder().Bytes(both))), "UTF-16")
	}
	wantError(t, load(c.TLS.Certificate[0]), "DER")
	for _, issuer := range [][]byte{
		c.CertPEM[:len(c.CertPEM)/2],
		bytes.ReplaceAll(c.CertPEM, []byte("-----"), []byte("\u2014\u2013")),
		bytes.ReplaceAll(c.CertPEM, []byte(" "), []byte("\u00a0")),
	} {
		wantError(t, load(slices.Concat(both, issuer)), "PEM block")
	}
	wantError(t, load(nil), "both.pem")
	wantError(t, load(c.CertPEM), "private key")
	wantError(t, load(bytes.ReplaceAll(c.KeyPEM, []byte("PRIVATE"), []byte("ENCRYPTED PRIVATE"))), "passphrase")
	wantError(t, load(bytes.Repeat([]byte("\n"), maxPEMSize+1)), "larger than")
}

func TestPlainHTTPOnTLSPort(t *testing.T) {
	l, _ := openTLS(t, "127.0.0.1:0,https", TLSConfig{Pairs: []Pair{writePair(t, certtest.New(t, "shop.test"))}})
	client, server := connect(t, l)
	must(io.WriteString(client, "GET / HTTP/1.0\r\n\r\n"))
	_, err := l.Handshake(server, later())
	wantError(t, err, "plain HTTP")
	check(t, server.Close())
	if reply := string(must(io.ReadAll(client))); !strings.HasPrefix(reply, "HTTP/1.0 400") {
		t.Errorf("reply = %q", reply)
	}
}
