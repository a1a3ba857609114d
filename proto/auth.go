package proto

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
)

// ChallengeSize is the length of the challenge that opens a [StatusAuth]
// greeting.
const ChallengeSize = 32

// Digest returns the argument of the auth command that answers a challenge.
// The secret is every byte of the secret file, a final newline included.
func Digest(challenge string, secret []byte) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s\n%s%[1]s\n", challenge, secret))
	return hex.EncodeToString(sum[:])
}
