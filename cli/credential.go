package cli

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"io"
	"log/slog"
	"slices"
	"sync/atomic"

	"cached/internal/base/textfile"
)

// Credential is a further secret, with a name and a scope.
type Credential struct {
	Identity
	// Secret returns it as it is now. It is called at each login and before each
	// command, so that a change also shuts out those who have logged in.
	Secret func() ([]byte, error)
}

// Token returns the bearer token that a credential's secret stands for: its text,
// without a byte order mark and the white space around it.
func Token(secret []byte) []byte {
	text, _ := io.ReadAll(textfile.NewReader(bytes.NewReader(secret))) // Reading memory cannot fail.
	return bytes.TrimSpace(text)
}

// A fingerprint stands for a token. All have one length, so comparing them reveals none.
type fingerprint [sha256.Size]byte

func (f fingerprint) equals(other fingerprint) bool {
	return subtle.ConstantTimeCompare(f[:], other[:]) == 1
}

// A credential remembers what it last held, so that a bearer costs one reading and not all.
type credential struct {
	Credential
	last atomic.Pointer[fingerprint] // nil while it cannot be read
}

// read returns nil if the credential admits nobody at present.
func (s *Server) read(c *credential) (secret []byte, mark fingerprint) {
	secret, err := c.Secret()
	token := Token(secret)
	if err != nil || len(token) == 0 {
		if c.last.Swap(nil) != nil {
			s.logs.withdrawn.write(slog.String("name", c.Name), slog.Any("error", err))
		}
		return nil, mark
	}
	mark = sha256.Sum256(token)
	c.last.Store(&mark)
	return secret, mark
}

// holds reports whether a credential has that token now.
func (s *Server) holds(c *credential, mark fingerprint) bool {
	secret, current := s.read(c)
	return secret != nil && current.equals(mark)
}

// credentialNamed returns nil if there is none.
func (s *Server) credentialNamed(name string) *credential {
	if i := slices.IndexFunc(s.credentials, func(c *credential) bool { return c.Name == name }); i >= 0 {
		return s.credentials[i]
	}
	return nil
}

// credentialWith returns the credential that has a token, or nil.
func (s *Server) credentialWith(mark fingerprint) *credential {
	for _, c := range s.credentials {
		if last := c.last.Load(); last != nil && last.equals(mark) && s.holds(c, mark) {
			return c
		}
	}
	for _, c := range s.credentials {
		if s.holds(c, mark) {
			return c
		}
	}
	return nil
}

// A login is what a peer has proved.
type login struct {
	Identity
	// mark is the token that its credential had then, if it used one.
	mark fingerprint
}

func fullLogin() login { return login{Identity: Identity{Scope: ScopeAdmin}} }

// stands reports whether a login's credential is still the same.
func (s *Server) stands(l login) bool {
	if l.Name == "" {
		return true
	}
	c := s.credentialNamed(l.Name)
	return c != nil && s.holds(c, l.mark)
}

// credentialBehind finds the credential that a response to the challenge was made with.
// Clients that keep the secret in a text field have only the token, so that will do too.
func (s *session) credentialBehind(response string) (login, bool) {
	for _, c := range s.server.credentials {
		secret, mark := s.server.read(c)
		if secret != nil && (s.isDigest(response, secret) || s.isDigest(response, Token(secret))) {
			return login{c.Identity, mark}, true
		}
	}
	return login{}, false
}
