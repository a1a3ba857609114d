package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

const connections = 64

// client is a keep-alive connection that costs little to drive.
type client struct {
	net.Conn
	product product
	in      *bufio.Reader
	out     []byte
}

func (s *server) dial() *client {
	conn := must(net.Dial("tcp", s.Address))
	check(conn.SetDeadline(time.Now().Add(time.Hour)))
	return &client{Conn: conn, product: s.product, in: bufio.NewReader(conn)}
}

// do sends a request and reads its response, which must be a 200 of known length.
// A PEEK may get a 410 instead, by which vcl/peek.vcl says that it has no such object.
func (c *client) do(method, url string) (found bool) {
	c.out = fmt.Appendf(c.out[:0], "%s %s HTTP/1.1\r\nHost: %s\r\n\r\n", method, url, siteHost)
	must(c.Write(c.out))
	line, err := c.in.ReadSlice('\n')
	found = bytes.HasPrefix(line, []byte("HTTP/1.1 200"))
	if !found && (method != "PEEK" || !bytes.HasPrefix(line, []byte("HTTP/1.1 410"))) {
		fail(errors.Join(fmt.Errorf("%s answers %s %s with %q", c.product, method, url, line), err))
	}
	length := -1
	for len(line) > len("\r\n") {
		line = must(c.in.ReadSlice('\n'))
		if digits, ok := bytes.CutPrefix(line, []byte("Content-Length:")); ok {
			length = must(strconv.Atoi(string(bytes.TrimSpace(digits))))
		}
	}
	must(c.in.Discard(length))
	return found
}

// each spreads count calls of do over some connections.
func (s *server) each(count, conns int, do func(c *client, i int)) {
	var next atomic.Int64
	parallel(conns, func(int) {
		c := s.dial()
		defer c.Close()
		for i := int(next.Add(1)) - 1; i < count; i = int(next.Add(1)) - 1 {
			do(c, i)
		}
	})
}

// fillConnections is how many connections make the requests that wrk does not.
const fillConnections = 16

func (s *server) get(count int, url func(i int) string) {
	s.each(count, fillConnections, func(c *client, i int) { c.do("GET", url(i)) })
}

// fill requests count objects of 1 KiB, numbered from first.
func (s *server) fill(kind string, first, count int) {
	s.get(count, func(i int) string { return objectURL(kind, 1024, first+i) })
}

// refill requests the first objects again, and fails unless all of them had gone.
func (b *bench) refill(s *server, kind string, objects int) {
	if fetched := b.origin.fetchesOf(func() { s.fill(kind, 0, objects) }); fetched != objects {
		fail(fmt.Errorf("%s had invalidated %d objects, not %d", s.product, fetched, objects))
	}
}

// workload is what wrk asks for: objects numbered from first, at random among
// span of them or else in turn, or each once if span is zero.
type workload struct {
	kind        string
	size        int
	first, span int
	inTurn      bool
}

// round is what one wrk run measured.
type round struct {
	requests  float64
	perSecond float64
	cpu, p99  time.Duration
}

func (r round) String() string {
	return fmt.Sprintf("%s, %s, %s", duration(r.cpu), figure(r.perSecond), duration(r.p99))
}

// browserHeaders are those with which Chrome asks for a script.
var browserHeaders = []string{
	`sec-ch-ua-platform: "Linux"`,
	"User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
	`sec-ch-ua: "Chromium";v="140", "Not=A?Brand";v="24", "Google Chrome";v="140"`,
	"sec-ch-ua-mobile: ?0",
	"Accept: */*",
	"Sec-Fetch-Site: same-origin",
	"Sec-Fetch-Mode: no-cors",
	"Sec-Fetch-Dest: script",
	"Referer: https://" + siteHost + "/",
	"Accept-Encoding: gzip, deflate, br, zstd",
	"Accept-Language: en-US,en;q=0.9",
	"Priority: u=1",
}

// wrkScript sends what a browser would, and prints one line to parse.
const wrkScript = `
local prefix, first, span, in_turn = %q, %d, %d, %t
local rest = %q
local sent = 0
function request()
	sent = sent + 1
	local number = span == 0 and sent or in_turn and sent %% span or math.random(span) - 1
	return "GET " .. prefix .. (first + number) .. rest
end
function done(summary, latency)
	local e = summary.errors
	print("result", summary.requests, summary.duration, latency:percentile(99), e.connect + e.read + e.write + e.status)
end
`

func (s *server) wrk(load workload, length time.Duration) round {
	script := filepath.Join(s.dir, "load.lua")
	text := fmt.Appendf(nil, wrkScript, fmt.Sprintf("/%s/%d/", load.kind, load.size), load.first, load.span, load.inTurn,
		" HTTP/1.1\r\nHost: "+siteHost+"\r\n"+strings.Join(browserHeaders, "\r\n")+"\r\n\r\n")
	check(os.WriteFile(script, text, 0o644))
	wrk := exec.Command("wrk", "-t1", "-c", strconv.Itoa(connections), "-d", strconv.Itoa(int(length.Seconds())), "-s", script, "http://"+s.Address)
	var out []byte
	var err error
	used := s.cpuOf(func() { out, err = wrk.CombinedOutput() })

	_, result, _ := strings.Cut(string(out), "result")
	var requests, micros, p99, failures float64
	if _, scanErr := fmt.Sscan(result, &requests, &micros, &p99, &failures); err != nil || scanErr != nil || failures > 0 || requests == 0 {
		fail(errors.Join(fmt.Errorf("wrk on %s did not go well:\n%s", s.product, out), err))
	}
	return round{
		requests: requests, perSecond: requests / micros * 1e6,
		cpu: used / time.Duration(requests), p99: time.Duration(p99) * time.Microsecond,
	}
}

// onlyHits runs do, and fails if that made any server go to the origin.
func (b *bench) onlyHits(do func()) {
	if missed := b.origin.fetchesOf(do); missed > 0 {
		fail(fmt.Errorf("%d requests that should have been hits were not", missed))
	}
}

// repeat has some workers call do for that long, and returns what each call took.
func repeat(workers int, length time.Duration, do func(worker, n int)) []time.Duration {
	began, took := time.Now(), make([][]time.Duration, workers)
	parallel(workers, func(w int) {
		for n := 0; n == 0 || time.Since(began) < length; n++ {
			took[w] = append(took[w], timed(func() { do(w, n) }))
		}
	})
	return slices.Concat(took...)
}
