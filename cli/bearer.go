package cli

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"log/slog"

	"cached/proto"
)

// The errors of [Server.Admit].
var (
	ErrUnknownToken    = errors.New("the token is not that of any credential")
	ErrTooManyFailures = errors.New("too many logins from this address have failed")
)

// Link is a connection in another protocol, each of whose requests brings a bearer token.
// Its requests take turns.
type Link struct {
	// Peer is the remote address.
	Peer string
	// Cut closes the connection, to free the memory of a peer that has stalled.
	Cut func()

	proved *fingerprint // the token of its last request, if that was admitted
}

// Bearer is one request that was admitted. It belongs to one goroutine, which must close it.
type Bearer struct {
	Identity
	session *session
}

// Admit checks a token against the credentials. Failures count with those of the command auth, and
// are paced alike. A link that repeats a good token learns nothing, and so does not wait.
func (s *Server) Admit(ctx context.Context, link *Link, token string) (*Bearer, error) {
	mark := fingerprint(sha256.Sum256([]byte(token)))
	c := s.credentialWith(mark)
	repeated := c != nil && link.proved != nil && link.proved.equals(mark)
	link.proved = nil
	if !repeated {
		if err := s.pace(ctx, link.Peer, c != nil); err != nil {
			return nil, err
		}
	}
	link.proved = &mark
	session := &session{server: s, peer: link.Peer, loggedIn: true, login: login{c.Identity, mark}}
	session.charge = &charge{server: s, ctx: ctx, cut: link.Cut}
	return &Bearer{c.Identity, session}, nil
}

// pace returns nil for a good token once it has had its turn.
func (s *Server) pace(ctx context.Context, peer string, good bool) error {
	if !good {
		s.logs.failedToken.write(slog.String("peer", peer))
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, maxLoginDelay)
		defer cancel()
	}
	switch hadTurn := s.logins.throttle(ctx, peer, good); {
	case !hadTurn:
		return ErrTooManyFailures
	case !good:
		return ErrUnknownToken
	}
	return nil
}

// Who names the peer for a record, with its credential.
func (b *Bearer) Who() string { return b.At(b.session.peer) }

// ReadAll reads the rest of the request, and charges it to the memory budget as a long command is.
func (b *Bearer) ReadAll(r io.Reader) ([]byte, error) {
	defer b.session.charge.held.Resume()
	return io.ReadAll(&chargingReader{Reader: r, charge: b.session.charge})
}

// Run answers a command as far as the scope allows.
func (b *Bearer) Run(ctx context.Context, words ...string) proto.Reply {
	return b.session.answer(ctx, proto.Request{Line: proto.Join(words...), Words: words})
}

// Send writes the response. Meanwhile only that is charged.
func (b *Bearer) Send(w io.Writer, response []byte) error {
	_, err := b.session.charge.sending(w, len(response)).Write(response)
	return err
}

// Close releases what the request holds.
func (b *Bearer) Close() {
	b.session.keep(nil)
	b.session.charge.release()
}

// A chargingReader pays for what is read beyond freeReply.
type chargingReader struct {
	io.Reader
	charge *charge
	read   int
}

func (r *chargingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.read += n
	if r.read > freeReply {
		if err := r.charge.growRequest(n); err != nil {
			return 0, err
		}
	}
	return n, err
}
