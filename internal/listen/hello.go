package listen

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"slices"
	"strconv"
)

// Hello is what a TLS handshake tells beyond tls.ConnectionState.
type Hello struct {
	// JA3 is the text of the client's fingerprint, before it is hashed.
	JA3 string
	// Certificate is the one that was served. A resumed session has none.
	Certificate *x509.Certificate
}

type helloKey struct{}

// noting returns the context for a handshake that is to fill in h.
func (h *Hello) noting(ctx context.Context) context.Context {
	return context.WithValue(ctx, helloKey{}, h)
}

// helloOf returns where to note a handshake, which may be a place that nobody reads.
func helloOf(info *tls.ClientHelloInfo) *Hello {
	if ctx := info.Context(); ctx != nil {
		if h, ok := ctx.Value(helloKey{}).(*Hello); ok {
			return h
		}
	}
	return new(Hello)
}

// maxJA3Values keeps a hello that no real client sends from enlarging its connection.
const maxJA3Values = 512

func ja3(info *tls.ClientHelloInfo) string {
	if len(info.CipherSuites)+len(info.Extensions)+len(info.SupportedCurves)+len(info.SupportedPoints) > maxJA3Values {
		return ""
	}
	// The hello's own version field stops at TLS 1.2.
	version := min(slices.Max(append([]uint16{0}, info.SupportedVersions...)), tls.VersionTLS12)
	text := strconv.AppendUint(nil, uint64(version), 10)
	text = appendJA3Field(text, info.CipherSuites)
	text = appendJA3Field(text, info.Extensions)
	text = appendJA3Field(text, info.SupportedCurves)
	return string(appendJA3Field(text, info.SupportedPoints))
}

// appendJA3Field leaves out the values that clients add at random (RFC 8701).
func appendJA3Field[T ~uint16 | ~uint8](text []byte, values []T) []byte {
	text = append(text, ',')
	start := len(text)
	for _, value := range values {
		n := uint64(value)
		if n&0x0f0f == 0x0a0a && n>>8 == n&0xff {
			continue
		}
		if len(text) > start {
			text = append(text, '-')
		}
		text = strconv.AppendUint(text, n, 10)
	}
	return text
}
