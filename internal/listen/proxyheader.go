package listen

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/pires/go-proxyproto"

	"cached/internal/wire/endpoint"
)

// Sizes in PROXY headers.
const (
	maxV1Line  = 108  // with its CRLF; one more than any sender needs, as in Varnish
	firstRead  = 1024 // holds any header but one with a client's certificate
	v2Prefix   = 16   // signature, command, family and length
	v2IPv4Size = 12
	v2IPv6Size = 36
	tlvPrefix  = 3 // type and length
	sslPrefix  = 5 // flags and verification result, ahead of nested TLVs
)

// unknownClient stands for the client of a PROXY header that names none. The
// socket's address would lend it the proxy's place in every ACL, and so would
// 0.0.0.0, by which ACLs admit Unix sockets. This is the dummy address of RFC 7600.
var unknownClient = netip.MustParseAddrPort("192.0.0.8:0")

// ProxyError is a PROXY header that cannot be accepted.
type ProxyError struct {
	Text     string // for the ProxyGarbage log record; holds none of the client's text
	Overflow bool   // too long, rather than malformed
}

func (e *ProxyError) Error() string { return e.Text }

func garbage(format string, args ...any) error {
	return &ProxyError{Text: fmt.Sprintf(format, args...)}
}

// readProxyHeader finds the end of the header itself, because the library
// refuses one that arrives in pieces, and leaves the decoding to the library.
func (p *Peer) readProxyHeader() error {
	header, early, err := frameProxyHeader(p.Conn)
	if err != nil {
		return err
	}
	p.Early, p.Client = early, unknownClient
	if bytes.HasPrefix(header, proxyproto.SIGV1) {
		p.ProxyVersion = 1
		return p.applyV1(header)
	}
	p.ProxyVersion = 2
	return p.applyV2(header)
}

func frameProxyHeader(r io.Reader) (header, early []byte, err error) {
	buf := make([]byte, 0, firstRead)
	for {
		buf = slices.Grow(buf, 1)
		n, readErr := r.Read(buf[len(buf):cap(buf)])
		buf = buf[:len(buf)+n]
		size, err := proxyHeaderSize(buf)
		switch {
		case err != nil:
			return nil, nil, err
		case size > 0:
			return buf[:size:size], buf[size:], nil
		case readErr != nil:
			return nil, nil, readErr
		}
	}
}

// proxyHeaderSize returns the size of the header that buf starts with, or
// zero when more bytes are needed.
func proxyHeaderSize(buf []byte) (int, error) {
	switch {
	case startsLike(buf, proxyproto.SIGV1):
		end := bytes.IndexByte(buf[:min(len(buf), maxV1Line)], '\n')
		if end < 0 && len(buf) >= maxV1Line {
			return 0, &ProxyError{Text: "PROXY1: Line too long", Overflow: true}
		}
		return end + 1, nil
	case !startsLike(buf, proxyproto.SIGV2):
		return 0, garbage("PROXY: The connection does not start with a PROXY header")
	case len(buf) < v2Prefix:
		return 0, nil
	}
	if size := v2Prefix + int(binary.BigEndian.Uint16(buf[v2Prefix-2:])); size <= len(buf) {
		return size, nil
	}
	return 0, nil
}

func startsLike(buf, signature []byte) bool {
	return bytes.HasPrefix(buf, signature) || bytes.HasPrefix(signature, buf)
}

func decode(header []byte) (*proxyproto.Header, error) {
	return proxyproto.Read(bufio.NewReaderSize(bytes.NewReader(header), len(header)))
}

func (p *Peer) setAddresses(h *proxyproto.Header) {
	p.Client, p.Server = endpoint.AddrPort(h.SourceAddr), endpoint.AddrPort(h.DestinationAddr)
	p.ProxyRecord = fmt.Sprintf("%d %s %d %s %d", h.Version, p.Client.Addr(), p.Client.Port(), p.Server.Addr(), p.Server.Port())
}

func (p *Peer) applyV1(line []byte) error {
	h, err := decode(line)
	switch {
	case err != nil:
		return garbage("PROXY1: %s", explainV1(string(line)))
	case h.Command.IsLocal():
		p.ProxyRecord = "1 local local local local"
	default:
		p.setAddresses(h)
	}
	return nil
}

// explainV1 says which part of a refused line is wrong.
func explainV1(line string) string {
	line, terminated := strings.CutSuffix(line, "\r\n")
	fields := strings.Split(line, " ")
	switch {
	case !terminated:
		return "Line does not end in CRLF"
	case len(fields) < 6:
		return "Too few fields"
	case len(fields) > 6:
		return "Too many fields"
	case fields[0] != "PROXY" || fields[1] != "TCP4" && fields[1] != "TCP6":
		return "Wrong TCP[46] field"
	}
	ip, ipErr := netip.ParseAddr(fields[2])
	_, portErr := strconv.ParseUint(fields[4], 10, 16)
	if ipErr != nil || portErr != nil || ip.Is4() != (fields[1] == "TCP4") {
		return "Cannot resolve source address"
	}
	return "Cannot resolve destination address"
}

func (p *Peer) applyV2(header []byte) error {
	version, command, family := header[12]>>4, header[12]&0x0f, header[13]
	switch {
	case version != 2:
		return garbage("PROXY2: bad version (%d)", version)
	case command == 0:
		p.ProxyRecord = "2 local local local local"
		return nil
	case command != 1:
		return garbage("PROXY2: bad command (%d)", command)
	}
	addressSize, problem := v2AddressSize(family, len(header)-v2Prefix)
	if problem != "" {
		p.ProxyIgnored = "PROXY2: Ignoring " + problem
		return nil
	}
	// The library gets the addresses alone, because it limits the size of TLVs.
	bare := slices.Clone(header[:v2Prefix+addressSize])
	binary.BigEndian.PutUint16(bare[v2Prefix-2:], uint16(addressSize))
	h, err := decode(bare)
	if err != nil {
		return garbage("PROXY2: %v", err)
	}
	p.setAddresses(h)
	return p.setTLVs(header, v2Prefix+addressSize)
}

// v2AddressSize returns the size of the address block, or why there is none
// to use.
func v2AddressSize(family byte, payload int) (size int, problem string) {
	var name string
	switch proxyproto.AddressFamilyAndProtocol(family) {
	case proxyproto.TCPv4:
		size, name = v2IPv4Size, "IPv4"
	case proxyproto.TCPv6:
		size, name = v2IPv6Size, "IPv6"
	case proxyproto.UNSPEC:
		return 0, "UNSPEC|UNSPEC addresses"
	default:
		return 0, fmt.Sprintf("unsupported protocol (0x%02x)", family)
	}
	if payload < size {
		return 0, fmt.Sprintf("short %s addresses (%d)", name, payload)
	}
	return size, ""
}

// setTLVs takes the TLVs that start at offset, and verifies the checksum if
// one of them carries it.
func (p *Peer) setTLVs(header []byte, offset int) error {
	tlvs, err := splitTLVs(header[offset:])
	if err != nil {
		return err
	}
	for _, tlv := range tlvs {
		p.TLVs = append(p.TLVs, tlv)
		switch tlv.Type {
		case proxyproto.PP2_TYPE_CRC32C:
			if !checksumMatches(header, offset+tlvPrefix, tlv.Value) {
				return garbage("PROXY2: CRC error")
			}
		case proxyproto.PP2_TYPE_SSL:
			if len(tlv.Value) < sslPrefix {
				return garbage("PROXY2: TLV Length Error")
			}
			nested, err := splitTLVs(tlv.Value[sslPrefix:])
			if err != nil {
				return err
			}
			p.TLVs = append(p.TLVs, nested...)
		}
		offset += tlvSize(header[offset:])
	}
	return nil
}

func splitTLVs(raw []byte) ([]proxyproto.TLV, error) {
	tlvs, err := proxyproto.SplitTLVs(raw)
	if err == nil {
		return tlvs, nil
	}
	for len(raw) >= tlvPrefix {
		if tlvSize(raw) > len(raw) {
			return nil, garbage("PROXY2: TLV Length Error")
		}
		raw = raw[tlvSize(raw):]
	}
	return nil, garbage("PROXY2: TLV Dribble bytes")
}

func tlvSize(raw []byte) int {
	return tlvPrefix + int(binary.BigEndian.Uint16(raw[1:]))
}

// checksumMatches checks sum, which lies at offset in the header and counts
// as zeros in its own computation.
func checksumMatches(header []byte, offset int, sum []byte) bool {
	if len(sum) != crc32.Size {
		return false
	}
	zeroed := slices.Clone(header)
	clear(zeroed[offset : offset+crc32.Size])
	return crc32.Checksum(zeroed, crc32.MakeTable(crc32.Castagnoli)) == binary.BigEndian.Uint32(sum)
}
