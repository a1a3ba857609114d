package server

import (
	"encoding/base64"
	"io"
	"strings"

	"cached/internal/proxy"
	"cached/internal/txn"
	"cached/internal/wire/http1"
	"cached/internal/wire/http2"
)

const switchingProtocols = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n"

// upgradedRequest is an HTTP/1 request with "Upgrade: h2c", which is answered as stream 1.
type upgradedRequest struct {
	head     http1.Head
	size     int
	settings []http2.Setting
}

// upgradeOf returns a copy of a request that asks for HTTP/2 and can have it, or nil. One
// with a body stays with HTTP/1, since all of that would have to be kept until the switch.
func (c *http1Conn) upgradeOf(r *proxy.Request) *upgradedRequest {
	fields := r.Header
	if !r.Params.Feature.HTTP2 || c.TLS != nil || !fields.HasToken("Upgrade", "h2c") || r.Proto != "HTTP/1.1" ||
		!fields.HasToken("Connection", "Upgrade") && !fields.HasToken("Connection", "HTTP2-Settings") ||
		fields.Count("HTTP2-Settings") != 1 || c.isLastResponse() {
		return nil
	}
	if framing, err := http1.RequestFraming(&r.Head); err != nil || framing.Kind != http1.NoBody {
		return nil
	}
	payload, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(fields.Value("HTTP2-Settings"), "="))
	if err != nil {
		return nil
	}
	u := &upgradedRequest{size: int(r.Received.Header)}
	u.settings, err = http2.ParseSettings(payload)
	if err != nil {
		return nil
	}
	u.head = http1.Head{Method: strings.Clone(r.Method), URL: strings.Clone(r.URL)}
	for _, f := range fields {
		// Connection stays, so that the fields that it names are not forwarded.
		if !strings.EqualFold(f.Name, "Upgrade") && !strings.EqualFold(f.Name, "HTTP2-Settings") {
			u.head.Header.Add(strings.Clone(f.Name), strings.Clone(f.Value))
		}
	}
	if err := http1.ToOriginForm(&u.head); err != nil {
		return nil
	}
	return u
}

// switchToHTTP2 goes on in HTTP/2, after its preface or after a request to upgrade.
func (c *http1Conn) switchToHTTP2() txn.CloseReason {
	upgraded := c.upgraded
	c.upgraded = nil
	if upgraded != nil {
		if _, err := io.WriteString(patientWriter{c}, switchingProtocols); err != nil {
			return txn.CloseSendFailed
		}
	}
	return c.serveHTTP2(upgraded)
}

// openUpgraded returns stream 1, unless it is refused.
func (c *http2Conn) openUpgraded() *http2Stream {
	u, s := c.upgraded, c.newStream(1)
	r := s.request
	r.Method, r.URL, r.Proto, r.Header = u.head.Method, u.head.URL, http2.Proto, append(r.Header, u.head.Header...)
	c.upgraded, s.received, s.verdict.Size = nil, true, u.size
	if admitted, _ := c.admit(s); !admitted { // One stream cannot use up the allowance.
		r.Release()
		return nil
	}
	return s
}
