package http1

import (
	"fmt"
	"strings"
)

// Spellings returns the targets by which clients ask for one that is written so: unchanged, if
// a request can hold that, and as a browser encodes it.
func Spellings(written string) []string {
	query := strings.IndexByte(written+"?", '?')
	sent := percentEncode(written[:query], "\"<>^`{|}") + percentEncode(written[query:], `"'<>`)
	if sent == written || strings.ContainsFunc(written, func(r rune) bool { return r <= ' ' || r == 0x7f }) {
		return []string{sent}
	}
	return []string{written, sent}
}

// percentEncode encodes the special bytes, and all that are not visible ASCII.
func percentEncode(text, special string) string {
	var encoded []byte
	for _, c := range []byte(text) {
		if c <= ' ' || c > '~' || strings.IndexByte(special, c) >= 0 {
			encoded = fmt.Appendf(encoded, "%%%02X", c)
		} else {
			encoded = append(encoded, c)
		}
	}
	return string(encoded)
}
