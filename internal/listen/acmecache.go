package listen

import (
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
)

// accountFile is the name that autocert gives the account's key.
const accountFile = "acme_account+key"

// AuthorityDir returns where the account and the certificates of the configured
// authority are kept. Those of a test authority must not outlast a change to a real one.
func (c ACME) AuthorityDir() string {
	var host string
	if u, err := url.Parse(c.directoryURL()); err == nil {
		host = u.Hostname()
	}
	sum := sha256.Sum256([]byte(c.directoryURL()))
	return filepath.Join(c.CacheDir, fmt.Sprintf("%s-%x", host, sum[:4]))
}

// An acmeCache is one authority's directory. Each file in it holds a private
// key in PEM, followed by its certificates if it has any.
type acmeCache struct {
	path string
	// held reaches the directory for a daemon that has given up root, and may no
	// longer pass through those above it.
	held        *os.Root
	inheritFrom []string
}

func openACMECache(config ACME) (c *acmeCache, err error) {
	if config.CacheDir == "" {
		return nil, errors.New("none is set")
	}
	c = &acmeCache{path: config.AuthorityDir(), inheritFrom: append([]string{config.CacheDir}, config.InheritFrom...)}
	c.held, err = c.open()
	if err != nil {
		return nil, err
	}
	if err := c.checkWritable(); err != nil {
		return nil, errors.Join(err, c.close())
	}
	return c, nil
}

func (c *acmeCache) close() error { return c.held.Close() }

func (c *acmeCache) open() (dir *os.Root, err error) {
	if err = os.MkdirAll(c.path, 0o700); err == nil {
		dir, err = os.OpenRoot(c.path)
	}
	if errors.Is(err, fs.ErrPermission) && c.held != nil {
		return c.held.OpenRoot(".")
	}
	return dir, err
}

// checkWritable finds out now what would otherwise show as new orders at every
// start, until the authority's rate limit ends them.
func (c *acmeCache) checkWritable() error {
	dir, err := c.open()
	if err != nil {
		return err
	}
	defer dir.Close()
	trial, err := writeTemporary(dir, nil)
	if err != nil {
		return err
	}
	return dir.Remove(trial)
}

func (c *acmeCache) read(name string) ([]byte, error) {
	dir, err := c.open()
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.ReadFile(name)
}

// inherit returns a file of autocert's layout, or nil.
func (c *acmeCache) inherit(name string) []byte {
	for _, dir := range c.inheritFrom {
		if content, err := os.ReadFile(filepath.Join(dir, name)); err == nil {
			return content
		}
	}
	return nil
}

// write replaces a file in one step.
func (c *acmeCache) write(name string, content []byte) error {
	dir, err := c.open()
	if err != nil {
		return err
	}
	defer dir.Close()
	temporary, err := writeTemporary(dir, content)
	if err != nil {
		return err
	}
	if err := dir.Rename(temporary, name); err != nil {
		return errors.Join(err, dir.Remove(temporary))
	}
	return nil
}

func writeTemporary(dir *os.Root, content []byte) (name string, err error) {
	name = "." + rand.Text()
	file, err := dir.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return "", err
	}
	_, err = file.Write(content)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return "", errors.Join(err, dir.Remove(name))
	}
	return name, nil
}

// encodePEM returns a file's content.
func encodePEM(key crypto.PrivateKey, chain [][]byte) []byte {
	der, _ := x509.MarshalPKCS8PrivateKey(key) // It knows every type that package x509 can parse.
	content := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	for _, der := range chain {
		content = append(content, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	return content
}

// parseCertificate returns nil unless a file's content can serve the host now.
func parseCertificate(content []byte, host string) *tls.Certificate {
	cert, err := tls.X509KeyPair(content, content)
	if err != nil || cert.Leaf.VerifyHostname(host) != nil || expired(&cert) {
		return nil
	}
	return &cert
}

// parseKey returns nil unless a file's content starts with an account's key.
func parseKey(content []byte) crypto.Signer {
	block, _ := pem.Decode(content)
	if block == nil {
		return nil
	}
	if key, err := x509.ParseECPrivateKey(block.Bytes); err == nil {
		return key
	}
	key, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
	signer, _ := key.(crypto.Signer)
	return signer
}
