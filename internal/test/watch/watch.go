// Package watch lets a test observe what other goroutines and processes do,
// without a fixed delay and without a race.
package watch

import (
	"strings"
	"sync"
	"testing"
	"time"
)

// Patience is far beyond what anything takes, even on a busy machine. Only a
// failing test spends it.
const Patience = 2 * time.Minute

// Until returns once the condition holds, and fails the test if it never does.
func Until(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); {
		waited := time.Since(start)
		if waited > Patience {
			t.Fatalf("gave up waiting: %s", what)
		}
		time.Sleep(time.Millisecond + min(waited/10, 50*time.Millisecond))
	}
}

// A Transcript is text that some goroutines write while others read it. The zero
// value is empty.
type Transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (t *Transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

func (t *Transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}
