package listen

import (
	"bufio"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/pires/go-proxyproto"
)

const v2Addresses = "\x01\x02\x03\x04\x05\x06\x07\x08\x00\x09\x00\x0a"

func v2(commandAndFamily, payload string) string {
	return string(proxyproto.SIGV2) + commandAndFamily + string(binary.BigEndian.AppendUint16(nil, uint16(len(payload)))) + payload
}

func withChecksum(tlvs string) string {
	header := v2("\x21\x11", v2Addresses+tlvs+"\x03\x00\x04\x00\x00\x00\x00")
	sum := crc32.Checksum([]byte(header), crc32.MakeTable(crc32.Castagnoli))
	return string(binary.BigEndian.AppendUint32([]byte(header[:len(header)-4]), sum))
}

// scripted is a connection that only reads.
type scripted struct {
	net.Conn
	r io.Reader
}

func (s scripted) Read(p []byte) (int, error) { return s.r.Read(p) }

func readHeader(r io.Reader) (*Peer, error) {
	p := &Peer{Conn: scripted{r: r}}
	return p, p.readProxyHeader()
}

func TestProxyHeadersAccepted(t *testing.T) {
	for header, want := range map[string]string{
		"PROXY TCP4 1.2.3.4 5.6.7.8 9 10\r\n":      "1 1.2.3.4 9 5.6.7.8 10",
		"PROXY TCP6 a::1 ::ffff:5.6.7.8 9 10\r\n":  "1 a::1 9 5.6.7.8 10",
		"PROXY UNKNOWN\r\n":                        "1 local local local local",
		v2("\x21\x11", v2Addresses):                "2 1.2.3.4 9 5.6.7.8 10",
		withChecksum("\x04\x00\x02\x00\x00"):       "2 1.2.3.4 9 5.6.7.8 10",
		v2("\x21\x21", strings.Repeat("\x00", 36)): "2 :: 0 :: 0",
		v2("\x20\x77", "anything"):                 "2 local local local local",
		v2("\x21\x00", ""):                         "PROXY2: Ignoring UNSPEC|UNSPEC addresses",
		v2("\x21\x12", v2Addresses):                "PROXY2: Ignoring unsupported protocol (0x12)",
		v2("\x21\x21", v2Addresses):                "PROXY2: Ignoring short IPv6 addresses (12)",
	} {
		for _, deliver := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.DataErrReader} {
			p, err := readHeader(deliver(strings.NewReader(header + "GET /")))
			check(t, err)
			rest := string(p.Early) + string(must(io.ReadAll(p.Conn)))
			if got := p.ProxyRecord + p.ProxyIgnored; got != want || rest != "GET /" {
				t.Errorf("%q gave %q and then %q, want %q", header, got, rest, want)
			}
		}
	}
}

func TestProxyHeaderWithoutAClient(t *testing.T) {
	for _, arg := range []string{"127.0.0.1:0", socketPath(t)} {
		l := open(t, Options{}, arg+",PROXY")
		for name, header := range map[string]string{
			"UNKNOWN":                "PROXY UNKNOWN\r\n",
			"UNKNOWN with addresses": "PROXY UNKNOWN 127.0.0.1 127.0.0.1 9 10\r\n",
			"LOCAL":                  v2("\x20\x00", ""),
			"LOCAL with addresses":   v2("\x20\x11", v2Addresses),
			"UNSPEC":                 v2("\x21\x00", ""),
			"datagram":               v2("\x21\x12", v2Addresses),
			"Unix":                   v2("\x21\x31", strings.Repeat("\x00", 216)),
			"short":                  v2("\x21\x11", v2Addresses[1:]),
		} {
			client, server := connect(t, l)
			must(io.WriteString(client, header))
			if peer := must(l.Handshake(server, later())); peer.Client.String() != "192.0.0.8:0" || peer.Server != peer.Local {
				t.Errorf("%s on %s: from %v to %v", name, arg, peer.Client, peer.Server)
			}
		}
	}
}

func TestProxyHeaderOfAnyLength(t *testing.T) {
	const custom, overhead = 0xe0, len(v2Addresses) + 2*tlvPrefix + crc32.Size
	for _, length := range []int{firstRead - v2Prefix, firstRead, 4096, 4097, 65535} {
		value := strings.Repeat("x", length-overhead)
		tlv := binary.BigEndian.AppendUint16([]byte{custom}, uint16(len(value)))
		p, err := readHeader(strings.NewReader(withChecksum(string(tlv)+value) + "GET /"))
		check(t, err)
		rest := string(p.Early) + string(must(io.ReadAll(p.Conn)))
		if got, _ := p.TLV(custom); string(got) != value || p.Client.String() != "1.2.3.4:9" || rest != "GET /" {
			t.Errorf("length %d: a TLV of %d bytes from %v, and then %q", length, len(got), p.Client, rest)
		}
	}
}

func TestProxyHeadersRefused(t *testing.T) {
	for header, want := range map[string]string{
		"GET / HTTP/1.1\r\n":                         "does not start with a PROXY header",
		"PROXY TCP4 1.2.3.4\r\n":                     "Too few fields",
		"PROXY TCP4 1.2.3.4 5.6.7.8 9 10 11\r\n":     "Too many fields",
		"PROXY TCP4 1.2.3.4 5.6.7.8 9 10\n":          "CRLF",
		"PROXY UDP4 1.2.3.4 5.6.7.8 9 10\r\n":        "Wrong TCP[46] field",
		"PROXY TCP6 1.2.3.4 5.6.7.8 9 10\r\n":        "source address",
		"PROXY TCP4 1.2.3.4 5.6.7.8 9 65536\r\n":     "destination address",
		"PROXY " + strings.Repeat("x", 100) + "\r\n": "Too few fields",
		"PROXY " + strings.Repeat("x", 101) + "\r\n": "too long",
		v2("\x31\x11", v2Addresses):                  "bad version (3)",
		v2("\x22\x11", v2Addresses):                  "bad command (2)",

		v2("\x21\x11", v2Addresses+"\x01\x00"):                             "TLV Dribble bytes",
		v2("\x21\x11", v2Addresses+"\x01\x00\x09h2"):                       "TLV Length Error",
		v2("\x21\x11", v2Addresses+"\x20\x00\x01\x01"):                     "TLV Length Error",
		v2("\x21\x11", v2Addresses+"\x20\x00\x06\x01\x00\x00\x00\x00\x21"): "TLV Dribble bytes",
		v2("\x21\x11", v2Addresses+"\x03\x00\x04\x00\x00\x00\x00"):         "CRC error",
		v2("\x21\x11", v2Addresses+"\x03\x00\x00"):                         "CRC error",
	} {
		_, err := readHeader(strings.NewReader(header))
		wantError(t, err, want)
		if refusal, ok := errors.AsType[*ProxyError](err); !ok || refusal.Overflow != (want == "too long") {
			t.Errorf("%q gave %#v", header, err)
		}
	}
}

func TestProxyTLVs(t *testing.T) {
	p, err := readHeader(strings.NewReader(withChecksum("\x01\x00\x02h2" + "\x20\x00\x0b\x01\x00\x00\x00\x00\x21\x00\x031.3")))
	check(t, err)
	alpn, _ := p.TLV(byte(proxyproto.PP2_TYPE_ALPN))
	version, _ := p.TLV(byte(proxyproto.PP2_SUBTYPE_SSL_VERSION))
	if _, found := p.TLV(byte(proxyproto.PP2_TYPE_AUTHORITY)); found || string(alpn) != "h2" || string(version) != "1.3" {
		t.Errorf("TLVs = %v", p.TLVs)
	}
}

func TestProxyHeaderDeadline(t *testing.T) {
	l := open(t, Options{}, "127.0.0.1:0,PROXY")
	client, server := connect(t, l)
	must(io.WriteString(client, "PROXY TCP4 "))
	peer, err := l.Handshake(server, time.Now().Add(10*time.Millisecond))
	if !errors.Is(err, os.ErrDeadlineExceeded) || !peer.Remote.IsValid() {
		t.Errorf("Handshake = %+v, %v", peer, err)
	}
}

func FuzzProxyHeader(f *testing.F) {
	f.Add("PROXY TCP6 a::1 b::2 9 10\r\nGET")
	f.Add(withChecksum("\x20\x00\x0b\x01\x00\x00\x00\x00\x21\x00\x031.3"))
	f.Fuzz(func(t *testing.T, input string) {
		whole, wholeErr := readHeader(strings.NewReader(input))
		pieces, piecesErr := readHeader(iotest.OneByteReader(strings.NewReader(input)))
		if (wholeErr == nil) != (piecesErr == nil) || whole.ProxyRecord != pieces.ProxyRecord {
			t.Errorf("whole: %q, %v; in pieces: %q, %v", whole.ProxyRecord, wholeErr, pieces.ProxyRecord, piecesErr)
		}
		rest := func(p *Peer) string { return string(p.Early) + string(must(io.ReadAll(p.Conn))) }
		after := rest(whole)
		if slow := rest(pieces); wholeErr == nil && (after != slow || !strings.HasSuffix(input, after)) {
			t.Errorf("after the header, whole: %q; in pieces: %q", after, slow)
		}
		// The library, left to find the end by itself, must find ours.
		in := bufio.NewReader(strings.NewReader(input))
		if _, err := proxyproto.Read(in); err == nil && wholeErr == nil && string(must(io.ReadAll(in))) != after {
			t.Errorf("the library does not leave %q", after)
		}
	})
}
