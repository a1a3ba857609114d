package listen

import (
	"strings"
	"sync"
)

// challengePath is where an authority asks for the answer to an HTTP-01 challenge.
const challengePath = "/.well-known/acme-challenge/"

// Challenges holds the answers to the HTTP-01 challenges that are under way. It is safe
// for concurrent use. A nil *Challenges has none.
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
