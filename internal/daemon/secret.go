package daemon

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"

	"cached/internal/fspath"
)

const (
	generatedSecretSize = 256
	maxSecretSize       = 1 << 20
)

var errEmptySecret = errors.New("the file is empty")

// A secretFile holds what admin clients must prove that they can read.
type secretFile struct {
	path string // absolute, because clients find it through shared memory
	// file stays open, because a secret that only root may read is the rule
	// (Debian's is), and the daemon may have given up root since, or
	// run out of descriptors.
	file      *os.File
	generated bool
}

//nolint:staticcheck // Varnish's wording
func openSecret(path string) (*secretFile, error) {
	path, err := fspath.Abs(path)
	if err != nil {
		return nil, err
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("Cannot open -S file (%s): %w", path, errors.Unwrap(err))
	}
	secret := &secretFile{path: path, file: file}
	switch _, err := secret.read(); {
	case errors.Is(err, errEmptySecret):
		return nil, errors.Join(fmt.Errorf("Empty secret-file \"%s\"", path), file.Close())
	case err != nil:
		return nil, errors.Join(fmt.Errorf("Cannot read -S file (%s): %w", path, err), file.Close())
	}
	return secret, nil
}

// generateSecret writes a new random secret that only its owner can read.
func generateSecret(path string) (*secretFile, error) {
	// A file left behind may be open elsewhere or have a laxer mode.
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("replacing the secret: %w", err)
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, fmt.Errorf("creating the secret: %w", err)
	}
	secret := &secretFile{path: path, file: file, generated: true}
	if _, err := io.CopyN(file, rand.Reader, generatedSecretSize); err != nil {
		return nil, errors.Join(fmt.Errorf("writing the secret: %w", err), secret.Close())
	}
	return secret, nil
}

// read returns the secret as it is now, so that it can be rotated.
func (s *secretFile) read() ([]byte, error) {
	file, err := os.Open(s.path)
	switch {
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE):
		file = s.file
	case err != nil:
		return nil, err
	default:
		defer file.Close()
	}
	content, err := io.ReadAll(io.NewSectionReader(file, 0, maxSecretSize+1))
	switch {
	case err != nil:
		return nil, err
	case len(content) == 0: // as it is midway through a rotation; anybody could log in with that
		return nil, errEmptySecret
	case len(content) > maxSecretSize:
		return nil, fmt.Errorf("longer than %d bytes", maxSecretSize)
	}
	return content, nil
}

func (s *secretFile) Close() error {
	if s.generated {
		_ = os.Remove(s.path) // It opens nothing any more, and the next start replaces it.
	}
	return s.file.Close()
}
