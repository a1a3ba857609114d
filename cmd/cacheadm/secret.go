package main

import (
	"errors"
	"io"
	"io/fs"
	"os"

	"cached/internal/wire/endpoint"
)

// maxSecret is the largest secret that the daemon takes.
const maxSecret = 1 << 20

// A secretFile gives the secret to each login. It is safe for concurrent use.
type secretFile struct {
	name string // "" if there is none
	// A pipe gives its content only once, so that is kept. A file is read at each
	// login, since it may have been replaced.
	piped   bool
	content []byte
	err     error
}

// openSecret reads a pipe to its end, so that a slow command behind it, such as
// one that asks for a passphrase, does not use up the time of a login.
func openSecret(name string) secretFile {
	f := secretFile{name: name}
	if info, err := os.Stat(name); err == nil && info.Mode()&(fs.ModeNamedPipe|fs.ModeCharDevice) != 0 {
		f.content, f.err = f.read()
		f.piped = true
	}
	return f
}

func (f secretFile) read() ([]byte, error) {
	switch {
	case f.piped:
		return f.content, f.err
	case f.name == "":
		return nil, userError("Authentication required")
	}
	content, err := readLimited(f.name)
	if err != nil {
		return nil, userErrorf("Cannot open %q: %s", f.name, endpoint.Reason(err))
	}
	return content, nil
}

func readLimited(name string) ([]byte, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, maxSecret+1))
	if len(content) > maxSecret {
		return nil, errors.New("it is larger than 1 MiB")
	}
	return content, err
}
