package listen

import (
	"bytes"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"regexp"

	"cached/internal/base/textfile"
)

// maxPEMSize bounds a certificate or key file.
const maxPEMSize = 1 << 20

func (c *Certificates) load(p Pair) (*tls.Certificate, error) {
	chain, err := c.readPEM(p.Cert)
	if err != nil {
		return nil, err
	}
	key := chain
	if p.Key != "" {
		if key, err = c.readPEM(p.Key); err != nil {
			return nil, err
		}
	}
	if bytes.Contains(key, []byte("ENCRYPTED PRIVATE KEY")) || bytes.Contains(key, []byte("Proc-Type: 4,ENCRYPTED")) {
		return nil, errors.New("the private key is encrypted; remove its passphrase")
	}
	cert, err := tls.X509KeyPair(chain, key)
	return &cert, err
}

var (
	// joint is where cat has joined files: the second may start mid-line, and with a mark of its own.
	joint = regexp.MustCompile(`\x{feff}?-----BEGIN `)
	// anyBlockStart also matches what a word processor makes of a block's first line.
	anyBlockStart = regexp.MustCompile(`\p{Pd}BEGIN\p{Zs}`)
)

func (c *Certificates) readPEM(path string) ([]byte, error) {
	file, err := c.open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(textfile.NewReader(file), maxPEMSize+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxPEMSize {
		return nil, fmt.Errorf("%s is larger than %d bytes", path, maxPEMSize)
	}
	text = joint.ReplaceAll(text, []byte("\n-----BEGIN "))
	return text, checkBlocks(path, text)
}

// checkBlocks finds what encoding/pem would skip in silence, leaving a chain that
// some clients cannot verify.
func checkBlocks(path string, text []byte) error {
	blocks := 0
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		blocks++
	}
	switch {
	case bytes.IndexByte(text, 0) >= 0:
		return fmt.Errorf("%s holds NUL bytes: save all of it as PEM text in UTF-8, not as DER, PKCS #12 or UTF-16 without a byte order mark", path)
	case blocks < len(anyBlockStart.FindAllIndex(text, -1)):
		return fmt.Errorf("%s holds a PEM block that is cut short, or has characters such as typographic dashes or no-break spaces", path)
	}
	return nil
}
