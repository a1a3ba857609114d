package listen

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"cached/internal/base/escape"
)

// maxCertificates bounds those in force and those that are staged, together.
const maxCertificates = 10_000

// A Source says where a certificate comes from, and whom it is for.
type Source struct {
	Pair
	ID       string // empty to have one chosen
	Frontend string // a listener's name, or empty for all
	Policy   Policy
	// Fallback has it serve the clients that ask for no known name.
	Fallback bool
}

// A Status is a certificate's place between two commits, as tls.cert.list words it.
type Status string

// A discarded certificate is still in force, and a staged one not yet.
const (
	Active    Status = "active"
	Staged    Status = "staged"
	Discarded Status = "discard"
)

// An Entry is a certificate that has been read. Only its Status ever changes.
type Entry struct {
	Source
	Status Status
	// FromFlag marks those of TLSConfig.Pairs.
	FromFlag bool
	// ChainPEM and KeyPEM are for a successor, which may not be able to read the files.
	ChainPEM, KeyPEM []byte

	cert *tls.Certificate
}

// A Keyring is the certificates of a daemon, oldest first, as one process hands them to the next.
type Keyring struct {
	Entries []Entry
	// Numbered counts the IDs that have been chosen.
	Numbered int
}

// Subject returns the certificate's common name, or else its first name.
func (e *Entry) Subject() string {
	return cmp.Or(e.cert.Leaf.Subject.CommonName, append(namesOf(e.cert), "")[0])
}

// List returns the certificates, apart from those of ACME.
func (c *Certificates) List() []Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.ring.Entries)
}

// Share returns what TLSConfig.Inherited takes.
func (c *Certificates) Share() *Keyring {
	if c == nil {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return &Keyring{slices.Clone(c.ring.Entries), c.ring.Numbered}
}

// fill reads the first certificates.
func (c *Certificates) fill(config TLSConfig) error {
	if config.Inherited != nil {
		return c.inherit(*config.Inherited)
	}
	for _, pair := range config.Pairs {
		if err := c.stage(Entry{Source: Source{Pair: pair}, FromFlag: true}); err != nil {
			return err
		}
	}
	for _, source := range config.Sources {
		if err := c.Stage(source); err != nil {
			return err
		}
	}
	c.Commit()
	return nil
}

// inherit reads the files of the flags again, as a start would, and takes the rest as they were.
func (c *Certificates) inherit(ring Keyring) error {
	for i := range ring.Entries {
		read := (*Entry).parse
		if ring.Entries[i].FromFlag {
			read = c.read
		}
		if err := read(&ring.Entries[i]); err != nil {
			return err
		}
	}
	c.ring = ring
	c.publish()
	return nil
}

// Stage reads a certificate, which is served from the next Commit on.
func (c *Certificates) Stage(source Source) error { return c.stage(Entry{Source: source}) }

func (c *Certificates) stage(e Entry) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case len(c.ring.Entries) >= maxCertificates:
		return fmt.Errorf("there are %d certificates already, which is the limit", maxCertificates)
	case escape.Line(e.ID) != e.ID || strings.Contains(e.ID, "\t"):
		return fmt.Errorf("the id %q holds a control character", e.ID)
	case c.find(e.ID) >= 0:
		return fmt.Errorf("Id: %q already exists", e.ID) //nolint:staticcheck // Varnish's wording
	}
	if err := c.read(&e); err != nil {
		return err
	}
	if !e.FromFlag && c.refuseDuplicates != nil && c.refuseDuplicates() {
		if err := c.checkDuplicates(&e); err != nil {
			return err
		}
	}
	for e.ID == "" || c.find(e.ID) >= 0 {
		e.ID = "cert" + strconv.Itoa(c.ring.Numbered)
		c.ring.Numbered++
	}
	e.Status = Staged
	c.ring.Entries = append(c.ring.Entries, e)
	return nil
}

// find passes over what is discarded, so that one commit can replace a certificate under its ID.
func (c *Certificates) find(id string) int {
	return slices.IndexFunc(c.ring.Entries, func(e Entry) bool { return e.ID == id && e.Status != Discarded })
}

func (c *Certificates) checkDuplicates(e *Entry) error {
	names := namesOf(e.cert)
	for _, other := range c.ring.Entries {
		if other.Frontend != e.Frontend || other.Status == Discarded {
			continue
		}
		for _, name := range namesOf(other.cert) {
			if slices.Contains(names, name) {
				return fmt.Errorf("certificate %s: '%s' already loaded, as %s, and tls_err_dup_servername is on", e.Cert, name, other.ID)
			}
		}
	}
	return nil
}

// Discard withdraws a certificate at the next Commit, or at once if it was only staged.
func (c *Certificates) Discard(id string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch i := c.find(id); {
	case i < 0:
		return errors.New("ID not found")
	case c.ring.Entries[i].Status == Staged:
		c.ring.Entries = slices.Delete(c.ring.Entries, i, i+1)
	default:
		c.ring.Entries[i].Status = Discarded
	}
	return nil
}

// Commit puts the staged changes in force, all at once.
func (c *Certificates) Commit() { c.settle(Discarded) }

// Rollback forgets the staged changes.
func (c *Certificates) Rollback() { c.settle(Staged) }

// settle drops the entries of one status, and makes the rest active.
func (c *Certificates) settle(dropped Status) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ring.Entries = slices.DeleteFunc(c.ring.Entries, func(e Entry) bool { return e.Status == dropped })
	for i := range c.ring.Entries {
		c.ring.Entries[i].Status = Active
	}
	c.publish()
}

// Reload reads the files of the certificates in force again. If any of them is unusable,
// all those in use stay.
func (c *Certificates) Reload() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	entries := slices.Clone(c.ring.Entries)
	for i := range entries {
		if entries[i].Status == Staged {
			continue
		}
		if err := c.read(&entries[i]); err != nil {
			return err
		}
	}
	c.ring.Entries = entries
	c.publish()
	return nil
}

// A certificateSet is the certificates in force for one listener, or for all. It never changes.
type certificateSet struct {
	byName    map[string][]*Entry // lower case; wildcards as "*.example.com"
	fallbacks []*Entry            // the chosen one, those for its names, and then all
}

// publish shows handshakes the certificates that are in force. It needs mu.
func (c *Certificates) publish() {
	byFrontend := make(map[string][]*Entry)
	for _, e := range c.ring.Entries {
		if e.Status != Staged {
			byFrontend[e.Frontend] = append(byFrontend[e.Frontend], &e)
		}
	}
	sets := make(map[string]certificateSet)
	for frontend, entries := range byFrontend {
		sets[frontend] = newCertificateSet(entries)
	}
	c.loaded.Store(&sets)
}

// newCertificateSet ranks entries, which are oldest first. A later certificate
// replaces an earlier one for its names, except that among the flags the first wins.
func newCertificateSet(entries []*Entry) certificateSet {
	set, fallback := certificateSet{byName: make(map[string][]*Entry)}, entries[0]
	for _, e := range entries {
		if e.Fallback {
			fallback = e
		}
		for _, name := range namesOf(e.cert) {
			if e.FromFlag {
				set.byName[name] = append(set.byName[name], e)
			} else {
				set.byName[name] = slices.Insert(set.byName[name], 0, e)
			}
		}
	}
	if fallback.Fallback {
		set.fallbacks = []*Entry{fallback}
	}
	for _, name := range namesOf(fallback.cert) {
		set.fallbacks = append(set.fallbacks, set.byName[name]...)
	}
	set.fallbacks = slices.Concat(set.fallbacks, []*Entry{fallback}, entries)
	return set
}

// matching returns the certificates for a name, and then those with a wildcard for it.
func (s certificateSet) matching(name string) []*Entry {
	if _, parent, found := strings.Cut(name, "."); found {
		return slices.Concat(s.byName[name], s.byName["*."+parent])
	}
	return s.byName[name]
}
