package limits

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"strings"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// hugeBody is twice the memory that the daemon may use.
const hugeBody = 2 * usualMemory

var clientProbes = map[string]probe{
	"Client connections": {lowered: 50, try: holdConnections},
	"Piped connections":  {lowered: 5, try: holdConnections, vcl: `sub vcl_recv { return (pipe); }`},

	"HTTP/2 streams on a connection": {args: []string{"-p", "feature=+http2"}, try: openStreams},

	"Request line, with the URL": {slack: 100, try: func(s *site, n int) string {
		return s.exchange(fill(n, "GET /", " HTTP/1.1\r\n") + "Host: a\r\n\r\n").refusal()
	}},
	"Request head": {try: func(s *site, n int) string {
		return s.exchange(fillHead(n, "GET / HTTP/1.1\r\nHost: a\r\n")).refusal()
	}},
	"Request header line": {try: func(s *site, n int) string {
		return s.get("/", fill(n, "A: ", "")+"\r\n").refusal()
	}},
	"Request header lines": {far: 20_000, try: func(s *site, n int) string {
		return s.get("/", numbered(n-1, "A#: 1\r\n")).refusal()
	}},
	"Blank bytes before a request": {try: func(s *site, n int) string {
		return s.exchange(strings.Repeat("\n", n) + request("/")).refusal()
	}},
	"Options in Connection": {far: 10_000, try: func(s *site, n int) string {
		return s.get("/", "Connection: "+numbered(n, "a#,")+"\r\n").refusal()
	}},
	"Ranges in a request": {far: 10_000, try: func(s *site, n int) string {
		r := s.get(s.origin.add(page("body")), "Range: bytes=1-"+strings.Repeat(",1-", n-1)+"\r\n")
		return unless(r.body == "ody", fmt.Sprint(r.status))
	}},
	"Request body": {
		vcl: `sub vcl_recv { if (req.url == "/kept") { std.cache_req_body(1MB); } }`,
		pass: func(s *site, _ int) string {
			post := func(url string) response {
				c := s.connect()
				c.send(withBody(fmt.Sprintf("POST %s HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n", url, hugeBody), hugeBody))
				return c.receive()
			}
			if post("/kept").refusal() == "" {
				s.Error("a body was cached that is larger than VCL allows")
			}
			return post("/").refusal() + unless(s.origin.uploaded.Load() == hugeBody, "not passed on whole")
		},
	},
	"Size line of a chunk": {try: func(s *site, n int) string {
		return s.exchange(chunkedPost + fill(n, "1;", "\r\n") + "a\r\n0\r\n\r\n").refusal()
	}},
	"Trailers": {try: func(s *site, n int) string {
		return s.exchange(chunkedPost + "0\r\n" + fill(n, "A: ", "\r\n\r\n")).refusal()
	}},
	"Restarts": {
		vcl: `sub vcl_recv { if (req.restarts < std.integer(req.http.N)) { return (restart); } }`,
		far: 1_000_000_000, try: askWithCount,
	},
}

const chunkedPost = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n"

// fillHead completes a head of n bytes, with no line that is too long.
func fillHead(n int, start string) string {
	return fill(n, start+strings.Repeat(fill(n/4, "A: ", "\r\n"), 3)+"A: ", "\r\n\r\n")
}

// askWithCount leaves it to the VCL to make something of n.
func askWithCount(s *site, n int) string {
	return s.get(fmt.Sprint("/", n), fmt.Sprintf("N: %d\r\n", n)).refusal()
}

func holdConnections(s *site, n int) string {
	for len(s.held) < n {
		c := s.connect()
		if refusal := c.exchange(request("/")).refusal(); refusal != "" {
			return refusal
		}
		s.held = append(s.held, c)
	}
	return ""
}

// openStreams starts n requests whose bodies never come.
func openStreams(s *site, n int) string {
	out := bytes.NewBufferString(http2.ClientPreface)
	c := s.connect()
	defer c.Close()
	framer := http2.NewFramer(out, c.in)
	s.must(framer.WriteSettings())
	for i := range n {
		var block bytes.Buffer
		encoder := hpack.NewEncoder(&block)
		for name, value := range map[string]string{":method": "POST", ":scheme": "http", ":authority": "a", ":path": "/"} {
			s.must(encoder.WriteField(hpack.HeaderField{Name: name, Value: value}))
		}
		s.must(framer.WriteHeaders(http2.HeadersFrameParam{StreamID: uint32(2*i + 1), BlockFragment: block.Bytes(), EndHeaders: true}))
	}
	s.must(framer.WritePing(false, [8]byte{}))
	c.send(out)
	for {
		frame, err := framer.ReadFrame()
		s.must(err)
		switch frame.(type) {
		case *http2.PingFrame:
			return ""
		case *http2.RSTStreamFrame:
			return "reset"
		}
	}
}

var backendProbes = map[string]probe{
	"Response head": {try: func(s *site, n int) string {
		return s.fetch(fillHead(n, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n")).refusal()
	}},
	"Response header line": {try: func(s *site, n int) string {
		return s.fetch(page("", fill(n, "A: ", "")+"\r\n")).refusal()
	}},
	"Response header lines": {far: 20_000, try: func(s *site, n int) string {
		return s.fetch(page("", numbered(n-1, "A#: 1\r\n"))).refusal()
	}},
	"Interim responses": {far: 100_000, try: func(s *site, n int) string {
		return s.fetch(strings.Repeat("HTTP/1.1 103 Early Hints\r\n\r\n", n) + page("")).refusal()
	}},
	"Response body": {pass: func(s *site, _ int) string {
		r := s.get(s.origin.addStream(func() io.Reader { return withBody(head(hugeBody), hugeBody) }))
		return r.refusal() + unless(r.size == hugeBody, "not delivered whole")
	}},
	"Unpacked gzip body, at over 200 times its packed size": {far: 16 << 30, try: func(s *site, n int) string {
		return s.get(s.origin.add(page(packedZeros(s, n), "Content-Encoding: gzip\r\n")), "Accept-Encoding: gzip\r\n").refusal()
	}},
	"Filters on a fetch": {try: func(s *site, n int) string {
		s.use(`sub vcl_backend_response { set beresp.filters = "` + strings.Repeat("gzip gunzip ", n/2) + strings.Repeat("gzip", n%2) + `"; }`)
		return s.fetch(page("body")).refusal()
	}},
	"Retries": {
		vcl: `sub vcl_backend_response { if (bereq.retries < std.integer(bereq.http.N)) { return (retry); } }`,
		far: 1_000_000_000, try: askWithCount,
	},
	"Name in Vary": {try: func(s *site, n int) string {
		url := s.origin.add(page("", "Vary: "+fill(n, "", "")+"\r\n"))
		s.accepted(s.get(url).refusal())
		return unless(s.get(url).isHit(), "not kept")
	}},
	"Variants of one URL": {pass: func(s *site, _ int) string {
		return s.variantsKept(3000, "A")
	}},
	"Variants that differ only in Accept-Encoding, without http_gzip_support": {
		args: []string{"-p", "http_gzip_support=off"},
		try:  func(s *site, n int) string { return s.variantsKept(n, "Accept-Encoding") },
	},
	"Different values of Vary for one URL":     declared("cache/variants.go", "maxGroups"),
	"Background fetches for one backend":       {constant: func(t *testing.T) int { return newSite(t).parameter("max_bgfetches") }},
	"Addresses of one backend, of each family": declared("internal/backend/addresses.go", "maxAddresses"),
	"Tags of an object": {pass: func(s *site, _ int) string {
		url := s.origin.add(page("", "xkey: "+numbered(18_000, "a# ")+"\r\n", "xkey: "+numbered(18_000, "b# ")+"\r\n"))
		s.accepted(s.get(url).refusal())
		s.accepted(unless(s.get(url).isHit(), "not kept"))
		s.do("tag.purge b17999")
		return unless(!s.get(url).isHit(), "the last tag was lost")
	}},
}

// variantsKept fetches n variants of a new URL, and says if any is gone by then.
func (s *site) variantsKept(n int, name string) string {
	url, c := s.origin.add(page("", "Vary: "+name+"\r\n")), s.connect()
	ask := func(i int) response { return c.exchange(request(url, fmt.Sprintf("%s: %d\r\n", name, i))) }
	for i := range n {
		s.accepted(ask(i).refusal())
	}
	for i := range n {
		if !ask(i).isHit() {
			return "evicted"
		}
	}
	return ""
}

// fetch has the origin answer a new URL with response.
func (s *site) fetch(response string) response { return s.get(s.origin.add(response)) }

// isHit looks for the number of the fetch that made the object, after the request's own.
func (r response) isHit() bool { return strings.Contains(r.header.Get("X-Varnish"), " ") }

// packedZeros returns a gzip stream of n zeros, made by repeating one block.
func packedZeros(s *site, n int) string {
	const gzipHeader, finalBlock = "\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\x03", "\x03\x00"
	plain := make([]byte, mib)
	block := func(size int) string {
		var packed strings.Builder
		w, err := flate.NewWriter(&packed, flate.DefaultCompression)
		s.must(err)
		_, err = w.Write(plain[:size])
		s.must(err)
		s.must(w.Flush())
		return packed.String()
	}
	// Past a GiB the daemon must never get as far as the checksum.
	crc := crc32.ChecksumIEEE(plain[:n%mib])
	for range min(n/mib, 1024) {
		crc = crc32.Update(crc, crc32.IEEETable, plain)
	}
	trailer := binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(nil, crc), uint32(n))
	return gzipHeader + strings.Repeat(block(mib), n/mib) + block(n%mib) + finalBlock + string(trailer)
}

const doESI = `sub vcl_backend_response { set beresp.do_esi = true; }`

func include(url string) string { return `<esi:include src="` + url + `"/>` }

var esiProbes = map[string]probe{
	"Depth of ESI includes": {vcl: doESI, try: func(s *site, n int) string {
		url := s.origin.add(page("end"))
		for range n {
			url = s.origin.add(page(include(url)))
		}
		return s.get(url).refusal()
	}},
	"ESI includes in one page": {vcl: doESI, far: 500_000, try: func(s *site, n int) string {
		return s.fetch(page(strings.Repeat(include("/"), n))).refusal()
	}},
	"ESI includes in one response, over all levels": {vcl: doESI, far: 100_000_000, try: func(s *site, n int) string {
		// Each include of a fragment comes to 10,000 with the fragment's own.
		const each = 10_000
		fragment := s.origin.add(page(strings.Repeat(include("/"), each-1)))
		return s.fetch(page("<p>" + strings.Repeat(include(fragment), n/each) + strings.Repeat(include("/"), n%each))).refusal()
	}},
	"ESI tag": {vcl: doESI, far: 8 * mib, try: func(s *site, n int) string {
		tag := "<esi:" + fill(n, `include src="`+s.origin.add(page("end"))+`" alt="`, `"/>`)
		return unless(s.fetch(page(tag)).body == "end", "left out")
	}},
	"Parsed ESI markup of one page": {
		vcl:   doESI + `sub vcl_deliver { set resp.do_esi = false; }`,
		args:  []string{"-s", "big=malloc,64M"},
		slack: 128 * kib, far: 600 * mib, memory: 256 * mib,
		try: func(s *site, n int) string {
			// A relative include repeats the page's path.
			const each = 64 * kib
			url := fill(each, fmt.Sprint("/", n), "/")
			s.origin.answers.Store(url, func() io.Reader { return strings.NewReader(page(strings.Repeat(include("a"), n/each))) })
			return s.get(url).refusal()
		},
	},
}
