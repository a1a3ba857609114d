package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net"
	"net/url"
	"regexp"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/base/panics"
	"cached/internal/base/textfile"
	"cached/memory"
)

// What the zero values of a [Config] stand for.
const (
	DefaultName        = "default"
	defaultRetention   = 24 * time.Hour
	defaultHeartbeat   = time.Second
	defaultOutboxCount = 100_000
	DefaultOutboxBytes = 32 << 20
)

const (
	maxReplicas = 5 // JetStream's limit
	maxNodeName = 255
)

// Spans of time, in heartbeats.
const (
	patienceBeats = 2 // the wait for any one answer
	cutOffBeats   = 4 // without proof of being current, before a node is cut off
	liveBeats     = 5 // of silence, before a peer is not waited for
	drainBeats    = 5 // the most that Close gives the outbox
)

// Ledger is durable room for the outbox and the stream position. Save and Remove
// queue a change and return. After a crash a ledger holds a prefix of its own
// changes and the cache's, in the order of the calls.
type Ledger interface {
	// Save must copy what it keeps.
	Save(key string, value []byte)
	Remove(key string)
	// Saved yields what earlier runs left, in order of key.
	Saved() iter.Seq2[string, []byte]
}

// Config describes a node. URLs, Node, Apply and Ledger are required.
type Config struct {
	// URLs are the NATS servers: [nats://|tls://][USER:PASSWORD@|TOKEN@]HOST[:PORT].
	URLs []string
	// Name tells this cluster from others on the same NATS account.
	Name string
	// Node is this node's name. It need not be unique.
	Node string
	// PasswordFile holds the password of the URLs that name a USER@, and the token of
	// the others. Unlike a command line, it can be kept from other users.
	PasswordFile string
	// CredsFile holds a user's JWT and seed. Any TLS file makes TLS a requirement.
	// The files are read again for each connection, if they still can be.
	CredsFile, TLSCA, TLSCert, TLSKey string
	// Contents has what Load has read from those files, by name. Load does not read those that
	// are in it beforehand, as from a process that had more rights.
	Contents map[string][]byte
	// Replicas and Retention matter only to the node that creates the stream. Zero
	// replicas are as many as the servers allow, up to three.
	Replicas  int
	Retention time.Duration
	// OutboxCount and OutboxBytes bound the outbox.
	OutboxCount, OutboxBytes int
	// Heartbeat is how often the node checks the stream and reports its presence.
	// Every timeout is a multiple of it.
	Heartbeat time.Duration

	// Apply puts an invalidation in force. One goroutine calls it at a time.
	Apply func(*cache.Invalidation)
	// Answer, unless nil, answers another node's [Node.Query]. One goroutine calls it at a time.
	Answer func(query []byte) []byte
	// Empty reports that the cache has no object, on disk either, and has begun no
	// fetch. A node without a saved position asks at its first contact, and bans
	// everything locally unless the answer is true. Nil stands for false.
	Empty  func() bool
	Ledger Ledger
	// Place, unless nil, is that of the node whose cache and ledger this one takes over.
	Place *Place
	// Volatile says that the cache's objects end with the node. The next one then has
	// nothing to catch up on, and the ledger keeps only the outbox.
	Volatile bool
	// LedgerLost says that the ledger's earlier contents were dropped. They may
	// have held unsent invalidations, so every node is told to ban everything.
	LedgerLost bool
	// LedgerFailed, unless nil, reports that the ledger has stopped keeping changes.
	LedgerFailed func() bool
	Logger       *slog.Logger
	// Memory, unless nil, pays for the outbox and for arriving messages. Its share for
	// the outbox lowers OutboxBytes.
	Memory *memory.Budget
	// OnPanic hears of a panic in the node's goroutines, after which the node should be
	// replaced. Until then, a message that caused one counts as unreadable.
	OnPanic panics.Reporter

	keys     *keys         // set by Load
	resolver *net.Resolver // nil is the system's
}

var validName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// Load returns the error that [Start] would, which quotes no secret. It keeps the
// files' contents in c and its later copies, for a process that is about to lose
// the right to read them.
func (c *Config) Load() (err error) {
	switch {
	case len(c.URLs) == 0:
		return errors.New("no NATS server is given")
	case c.Name != "" && !validName.MatchString(c.Name):
		return fmt.Errorf("the cluster's name %q must be 1 to 64 letters, digits, - or _", c.Name)
	case strings.HasSuffix(c.Name, rosterSuffix):
		return fmt.Errorf("the cluster's name cannot end in %s, which marks another cluster's list of nodes", rosterSuffix)
	case c.Node == "" || len(c.Node) > maxNodeName:
		return fmt.Errorf("the node's name must have 1 to %d bytes", maxNodeName)
	case c.Replicas < 0 || c.Replicas > maxReplicas:
		return fmt.Errorf("a stream has 1 to %d replicas, not %d", maxReplicas, c.Replicas)
	case c.Retention != 0 && c.Retention < time.Second:
		return fmt.Errorf("the retention must be at least 1s, not %v", c.Retention)
	case c.OutboxCount < 0 || c.OutboxBytes < 0 || c.Heartbeat < 0:
		return errors.New("the outbox's limits and the heartbeat cannot be negative")
	case (c.TLSCert == "") != (c.TLSKey == ""):
		return errors.New("a TLS certificate and its key go together")
	}
	for i, raw := range c.URLs {
		u, err := parseURL(raw)
		if err != nil {
			return fmt.Errorf("NATS URL %d of %d: %w", i+1, len(c.URLs), err)
		}
		if _, has := u.User.Password(); has && c.PasswordFile != "" {
			return fmt.Errorf("NATS URL %d of %d has a password, and so has %s: remove the one in the URL", i+1, len(c.URLs), c.PasswordFile)
		}
		// Taken for a host, the first half of the secret would go to the log and to DNS.
		if i > 0 && strings.Contains(raw, "@") && !strings.Contains(raw, "://") && !strings.Contains(c.URLs[i-1], "@") {
			return fmt.Errorf("NATS URLs %d and %d look like one with a comma in its password: write that as %%2C, or start each URL with nats://", i, i+1)
		}
	}
	if c.keys == nil {
		c.keys, err = c.readKeys(c.readAndKeep)
	}
	return err
}

func (c *Config) readAndKeep(name string) ([]byte, error) {
	content, known := c.Contents[name]
	if known {
		return content, nil
	}
	content, err := textfile.Read(name)
	if c.Contents == nil {
		c.Contents = make(map[string][]byte)
	}
	if err == nil {
		c.Contents[name] = content
	}
	return content, err
}

func (c *Config) setDefaults() {
	c.Name = cmp.Or(c.Name, DefaultName)
	c.Retention = cmp.Or(c.Retention, defaultRetention)
	c.Heartbeat = cmp.Or(c.Heartbeat, defaultHeartbeat)
	c.OutboxCount = cmp.Or(c.OutboxCount, defaultOutboxCount)
	c.OutboxBytes = cmp.Or(c.OutboxBytes, DefaultOutboxBytes)
	if c.Memory != nil {
		c.OutboxBytes = int(min(int64(c.OutboxBytes), c.Memory.Share(memory.Outbox)))
	}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
}

// parseURL leaves the URL out of its errors, which those of package url quote.
func parseURL(raw string) (*url.URL, error) {
	raw = strings.TrimSpace(raw)
	if !strings.Contains(raw, "://") {
		raw = "nats://" + raw
	}
	u, err := url.Parse(raw)
	switch {
	case err != nil || u.Hostname() == "" || strings.Trim(u.Path, "/") != "" || strings.ContainsAny(raw, "?#,"):
		return nil, errors.New("expected nats://[USER:PASSWORD@]HOST[:PORT], with any punctuation in the password percent-encoded")
	case u.Scheme != "nats" && u.Scheme != "tls":
		return nil, errors.New("the scheme must be nats or tls")
	}
	return u, nil
}
