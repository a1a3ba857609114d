package listen

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"golang.org/x/crypto/acme"
)

// The ways to prove to an authority that a name is ours.
const (
	tlsALPN01 = "tls-alpn-01"
	http01    = "http-01"
)

// challengePath is where an authority asks for the answer to an HTTP-01 challenge.
const challengePath = "/.well-known/acme-challenge/"

// Challenges holds the answers to the HTTP-01 challenges that are under way. It is safe
// for concurrent use. The zero value has none, and so has a nil *Challenges.
type Challenges struct {
	mu      sync.Mutex
	answers map[string]string // by token
}

// Answer returns the body for a request of that URL, if it is for a pending challenge.
func (c *Challenges) Answer(url string) (body string, ok bool) {
	if c == nil || !strings.HasPrefix(url, challengePath) {
		return "", false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	body, ok = c.answers[url[len(challengePath):]]
	return body, ok
}

func (c *Challenges) publish(token, body string) (withdraw func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.answers == nil {
		c.answers = make(map[string]string)
	}
	c.answers[token] = body
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.answers, token)
	}
}

// challengeTypes returns those that the daemon can answer, in the order in which to try them.
func (c ACME) challengeTypes() []string {
	if c.HTTP == nil {
		return []string{tlsALPN01}
	}
	return []string{tlsALPN01, http01}
}

// errValidation marks a failure that may count towards the authority's limit on them.
var errValidation = errors.New("the challenge failed")

// authorize proves that the host is ours, by the first of its challenge types that the
// authority offers. If that fails, the type goes to the end of the line.
func (h *acmeHost) authorize(ctx context.Context, client *acme.Client, url string) error {
	authorization, err := client.GetAuthorization(ctx, url)
	if err != nil || authorization.Status == acme.StatusValid {
		return err
	}
	challenge := firstOffered(h.challengeTypes, authorization.Challenges)
	if challenge == nil {
		return fmt.Errorf("the authority does not offer the challenge %s", strings.ToUpper(strings.Join(h.challengeTypes, " or ")))
	}
	withdraw, err := h.present(client, challenge)
	if err != nil {
		return err
	}
	defer withdraw()
	if _, err = client.Accept(ctx, challenge); err == nil {
		_, err = client.WaitAuthorization(ctx, url)
	}
	if err != nil {
		h.challengeTypes = slices.DeleteFunc(h.challengeTypes, func(kind string) bool { return kind == challenge.Type })
		h.challengeTypes = append(h.challengeTypes, challenge.Type)
		return fmt.Errorf("%s: %w: %w", strings.ToUpper(challenge.Type), errValidation, err)
	}
	return nil
}

func firstOffered(kinds []string, offered []*acme.Challenge) *acme.Challenge {
	for _, kind := range kinds {
		if i := slices.IndexFunc(offered, func(c *acme.Challenge) bool { return c.Type == kind }); i >= 0 {
			return offered[i]
		}
	}
	return nil
}

// present has the listeners answer a challenge.
func (h *acmeHost) present(client *acme.Client, challenge *acme.Challenge) (withdraw func(), err error) {
	if challenge.Type == http01 {
		body, err := client.HTTP01ChallengeResponse(challenge.Token)
		if err != nil {
			return nil, err
		}
		return h.issuer.authority.config.HTTP.publish(challenge.Token, body), nil
	}
	answer, err := client.TLSALPN01ChallengeCert(challenge.Token, h.name)
	if err != nil {
		return nil, err
	}
	h.challenge.Store(&answer)
	return func() { h.challenge.Store(nil) }, nil
}
