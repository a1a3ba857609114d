package cluster

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nkeys"
	"golang.org/x/text/encoding/unicode"

	"cached/cache"
	"cached/internal/test/rig"
	"cached/internal/test/watch"
)

const secret = "hunter2"

func writeFile(t *testing.T, contents []byte) string {
	name := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(name, contents, 0o600))
	return name
}

func newKey(t *testing.T, kind nkeys.PrefixByte) (pair nkeys.KeyPair, public string, seed []byte) {
	pair, err := nkeys.CreatePair(kind)
	must(t, err)
	public, err = pair.PublicKey()
	must(t, err)
	seed, err = pair.Seed()
	must(t, err)
	return pair, public, seed
}

func TestBadSettings(t *testing.T) {
	junk := writeFile(t, []byte(secret))
	_, _, seed := newKey(t, nkeys.PrefixByteUser)
	decorated, err := jwt.DecorateSeed(seed)
	must(t, err)
	server := func(url string) func(*Config) { return func(c *Config) { c.URLs = append(c.URLs, url) } }
	for _, c := range []struct {
		change func(*Config)
		want   string
	}{
		{func(c *Config) { c.URLs = nil }, "no NATS server"},
		{server(""), "URL 2 of 2: expected"},
		{server("nats://me:" + secret + "%zz@127.0.0.1"), "percent-encoded"},
		{server("nats://me:" + secret + "/x@127.0.0.1"), "percent-encoded"},
		{server("nats://" + secret + "#x@127.0.0.1"), "percent-encoded"},
		{func(c *Config) { c.URLs = strings.Split("nats://"+secret+",x@127.0.0.1", ",") }, "a comma in its password"},
		{server("http://" + secret + "@127.0.0.1"), "nats or tls"},
		{func(c *Config) { c.Name = "a.b" }, "letters, digits"},
		{func(c *Config) { c.Name = "shop-presence" }, "cannot end in"},
		{func(c *Config) { c.Node = strings.Repeat("n", 256) }, "1 to 255 bytes"},
		{func(c *Config) { c.Replicas = 6 }, "1 to 5 replicas"},
		{func(c *Config) { c.Retention = time.Millisecond }, "at least 1s"},
		{func(c *Config) { c.TLSCert = junk }, "go together"},
		{func(c *Config) { c.TLSCert, c.TLSKey = junk, junk }, "the TLS certificate"},
		{func(c *Config) { c.TLSCA = junk }, "no PEM certificate"},
		{func(c *Config) { c.PasswordFile = writeFile(t, []byte("\r\n")) }, "one line"},
		{func(c *Config) { c.PasswordFile = writeFile(t, []byte("me\n"+secret)) }, "one line"},
		{func(c *Config) { c.PasswordFile, c.URLs[0] = junk, "me:"+secret+"@127.0.0.1" }, "remove the one in the URL"},
		{func(c *Config) { c.CredsFile = junk + ".missing" }, "no such file"},
		{func(c *Config) { c.CredsFile = junk }, "JWT and seed"},
		{func(c *Config) { c.CredsFile = writeFile(t, seed) }, "JWT and seed"},
		{func(c *Config) { c.CredsFile = writeFile(t, decorated) }, "JWT and seed"},
	} {
		config := Config{URLs: []string{"127.0.0.1"}, Node: "a"}
		c.change(&config)
		if err := config.Load(); err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), secret) {
			t.Errorf("got %v, want an error with %q and no secret", err, c.want)
		}
	}
}

func as(user string) func(*Config) {
	return func(c *Config) { c.URLs[0] = "nats://" + user + "@" + c.URLs[0] }
}

// refused returns once a node with those settings has reported the problem.
func (b *broker) refused(problem string, changes ...func(*Config)) *edge {
	b.t.Helper()
	e := newEdge(b.t, "refused", []*broker{b}, changes...).start()
	e.awaitProblem(problem)
	if e.isReady() {
		b.t.Errorf("a node is ready in spite of %q", problem)
	}
	return e
}

func withPassword(password string) string {
	return fmt.Sprintf("authorization { user: me, password: %q, timeout: 60 }", password)
}

func withToken(token string) string {
	return fmt.Sprintf("authorization { token: %q, timeout: 60 }", token)
}

func TestPasswordAndToken(t *testing.T) {
	t.Parallel()
	for user, setting := range map[string]string{
		"me:" + secret + "%2F": withPassword(secret + "/"),
		secret:                 withToken(secret),
	} {
		nats := startBroker(t, setting)
		good, bad := nats.join("good", as(user)), nats.refused("Authorization Violation", as(user+"x"))
		nats.stop()
		good.awaitProblem("cannot follow")
		for _, e := range []*edge{good, bad} {
			if said := fmt.Sprintf("%+v %s %s", e.Status(), e.roll(), &e.logs); strings.Contains(said, secret) {
				t.Errorf("the secret is in %s", said)
			}
		}
	}
}

// asNotepadSaves rewrites a file in UTF-16 with CR LF, a space after each line and no last line end.
func asNotepadSaves(t *testing.T, name string) string {
	text, err := os.ReadFile(name)
	must(t, err)
	lines := strings.ReplaceAll(strings.TrimSpace(string(text)), "\n", " \r\n")
	saved, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes([]byte(lines))
	must(t, err)
	return writeFile(t, saved)
}

func TestPasswordFile(t *testing.T) {
	t.Parallel()
	const password = "a:b@c/" + secret
	file := writeFile(t, []byte(password+"\n"))
	from := func(name string) func(*Config) { return func(c *Config) { c.PasswordFile = name } }
	startBroker(t, withToken(password)).join("token", from(asNotepadSaves(t, file)))

	nats := startBroker(t, withPassword(password))
	outdated := writeFile(t, []byte("old"))
	e := nats.refused("Authorization Violation", as("me"), from(outdated))
	must(t, os.Rename(file, outdated))
	e.ready()
}

func TestCredentialsFile(t *testing.T) {
	t.Parallel()
	operator, operatorID, _ := newKey(t, nkeys.PrefixByteOperator)
	var accounts []string
	newAccount := func(limits jwt.JetStreamLimits) (nkeys.KeyPair, string) {
		account, id, _ := newKey(t, nkeys.PrefixByteAccount)
		claims := jwt.NewAccountClaims(id)
		claims.Limits.JetStreamLimits = limits
		token, err := claims.Encode(operator)
		must(t, err)
		accounts = append(accounts, fmt.Sprintf("%s: %q", id, token))
		return account, id
	}
	_, system := newAccount(jwt.JetStreamLimits{})
	// Like a hosted account, it has no memory storage, little disk and few consumers.
	account, _ := newAccount(jwt.JetStreamLimits{DiskStorage: 100 << 20, Streams: -1, Consumer: 100})
	_, user, seed := newKey(t, nkeys.PrefixByteUser)
	token, err := jwt.NewUserClaims(user).Encode(account)
	must(t, err)
	creds, err := jwt.FormatUserConfig(token, seed)
	must(t, err)
	nats := startBroker(t, "trusted: "+operatorID, "system_account: "+system, "resolver: MEMORY", "resolver_preload { "+strings.Join(accounts, ", ")+" }")

	nats.refused("Authorization Violation")
	nats.join("a", func(c *Config) {
		c.CredsFile, c.Retention = writeFile(t, creds), time.Second
		must(t, c.Load())
		must(t, os.Remove(c.CredsFile))
	})
	nats.join("b", func(c *Config) { c.CredsFile = asNotepadSaves(t, writeFile(t, creds)) })
}

// newCertificate returns the files of one that is its own authority.
func newCertificate(t *testing.T) (certFile, keyFile string) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	certFile = writeFile(t, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}))
	keyFile = writeFile(t, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
	return certFile, keyFile
}

func TestTLS(t *testing.T) {
	t.Parallel()
	cert, key := newCertificate(t)
	otherCert, _ := newCertificate(t)
	nats := startBroker(t, fmt.Sprintf("tls { cert_file: %q, key_file: %q, ca_file: %[1]q, verify: true, timeout: 120 }", cert, key))
	e := nats.refused("unknown authority", func(c *Config) { c.TLSCA, c.TLSCert, c.TLSKey = otherCert, cert, key })
	// A renewed file is taken up without a restart.
	contents, err := os.ReadFile(cert)
	must(t, err)
	must(t, os.WriteFile(otherCert, contents, 0o600))
	e.ready()
	nats.join("notepad", func(c *Config) {
		c.TLSCA, c.TLSCert, c.TLSKey = asNotepadSaves(t, cert), asNotepadSaves(t, cert), asNotepadSaves(t, key)
	})

	plain := startBroker(t)
	plain.refused("secure connection not available", func(c *Config) { c.TLSCA = cert })
	plain.refused("secure connection not available", func(c *Config) { c.URLs[0] = "tls://" + c.URLs[0] })
}

func TestServerWithoutJetStream(t *testing.T) {
	t.Parallel()
	startBroker(t, "jetstream: disabled").refused("JetStream is not enabled")
}

func TestLimitsOfTheServer(t *testing.T) {
	t.Parallel()
	nats := startBroker(t, "jetstream { limits { default_max_consumers: 1, max_request_batch: 10 } }")
	a, b := nats.join("a"), nats.join("b").fill("/page")
	a.ban("/page")
	b.awaitMiss("/page")
}

func TestLimitsOfTheStreamOnConsumers(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	nats.makeStream(jetstream.StreamConfig{ConsumerLimits: jetstream.StreamConsumerLimits{InactiveThreshold: time.Second, MaxAckPending: 1}})
	a, b := nats.join("a"), nats.join("b").fill("/page")
	a.ban("/page")
	b.awaitMiss("/page")
}

// The program nats makes streams that any replica answers for, however far behind.
func TestOnlyLeadersAreAsked(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	nats.makeStream(jetstream.StreamConfig{AllowDirect: true})
	js := nats.client()
	_, err := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: named.roster, Subjects: []string{named.heartbeats + "*"}, AllowDirect: true})
	must(t, err)
	direct, err := js.Conn().SubscribeSync("$JS.API.DIRECT.>")
	must(t, err)
	must(t, js.Conn().FlushTimeout(watch.Patience))

	a, b := nats.join("a", brisk), nats.join("b", brisk)
	b.stop()
	nats.inject(banOf(1, "/x"))
	b.start().ready().kill()
	a.awaitRoll("a b:silent")
	must(t, js.Conn().FlushTimeout(watch.Patience))
	count, _, err := direct.Pending()
	must(t, err)
	equal(t, "requests to any replica", count, 0)
}

func TestSetUpOfTheManual(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../../docs/cluster.md")
	must(t, err)
	cert, key := newCertificate(t)
	text := strings.NewReplacer("$CACHED_PASSWORD", secret, "/etc/nats/nats1.pem", cert, "/etc/nats/ca.pem", cert, "/etc/nats/nats1.key", key).
		Replace(regexp.MustCompile("server_name:[^`]*").FindString(string(manual)))
	if out, err := exec.Command(rig.NATSServer.Path(t, "nats-server"), "-t", "-c", writeFile(t, []byte(text))).CombinedOutput(); err != nil {
		t.Fatalf("the server refuses the configuration: %v\n%s", err, out)
	}
	// The server runs with the blocks that name no other machine.
	blocks := regexp.MustCompile(`(?ms)^(jetstream|accounts) \{.*?^\}`).FindAllString(strings.Replace(text, "store_dir:", "# ", 1), -1)
	nats := startBroker(t, blocks...)
	report, err := nats.Monitor("/jsz")
	must(t, err)
	equal(t, "whether each write is synced", strings.Contains(string(report), `"sync_always": true`), true)

	shop := func(c *Config) { c.Name = "shop" }
	a, b := nats.join("a", shop, as("cached:"+secret), unhurried), nats.join("b", shop, as("cached:"+secret), unhurried)
	b.fill("/1", "/2")
	a.ban("/1")
	equal(t, "nodes that applied", a.sync().Applied, 2)
	b.stop()
	equal(t, "the members", a.roll(), "a")
	a.ban("/2")
	a.flush()
	b.start().ready().expect(cache.Miss, "/1", "/2")

	// The permissions are for one cluster.
	nats.refused("Permissions Violation", as("cached:"+secret), brisk)
}
