package listen

import (
	"encoding/base64"
	"errors"
	"os"
	"strings"

	"golang.org/x/crypto/acme"
)

// maxBindingKeySize bounds the file with the key of an external account.
const maxBindingKeySize = 4 << 10

// readBinding returns what ties a new ACME account to a customer's account with the authority, or nil.
func (c ACME) readBinding(open func(name string) (*os.File, error)) (*acme.ExternalAccountBinding, error) {
	if c.EABKeyID == "" {
		return nil, nil
	}
	file, err := open(c.EABKeyFile)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := readText(file, c.EABKeyFile, maxBindingKeySize)
	if err != nil {
		return nil, err
	}
	// Authorities hand it out in either alphabet, with or without padding.
	encoded := strings.NewReplacer("+", "-", "/", "_").Replace(strings.TrimRight(strings.TrimSpace(string(text)), "="))
	key, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil || len(key) == 0 {
		return nil, errors.New(c.EABKeyFile + " must hold the HMAC key in base64, and nothing else")
	}
	return &acme.ExternalAccountBinding{KID: c.EABKeyID, Key: key}, nil
}
