package blob

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func TestEncodingsRoundTrip(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	for size := range 200 {
		blob := make([]byte, size)
		_, _ = source.Read(blob)
		for s := identity + 1; s < numSchemes; s++ {
			text := s.appendEncoded(nil, blob, letterCase(size%2))
			if got, ok := s.appendDecoded(nil, string(text), 0); !ok || !bytes.Equal(got, blob) {
				t.Fatalf("%s: %x became %q and then %x", schemeNames[s], blob, text, got)
			}
		}
	}
}

func TestBase64HasNoLineBreaks(t *testing.T) {
	if blob, ok := base64Standard.appendDecoded(nil, "YWJj\r\nYWJj", 0); ok {
		t.Errorf("decoded %q", blob)
	}
}
