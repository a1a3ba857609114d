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
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const connections = 64

// client is a keep-alive connection that costs little to drive.
type client struct {
	conn net.Conn
	in   *bufio.Reader
	out  []byte
}

func (s *server) dial() (*client, error) {
	conn, err := net.Dial("tcp", s.Address)
	if err != nil {
		return nil, err
	}
	return &client{conn: conn, in: bufio.NewReader(conn)}, conn.SetDeadline(time.Now().Add(time.Hour))
}

// errAbsent is the answer of vcl/peek.vcl to a request that is not a hit.
var errAbsent = errors.New("not in the cache")

// do sends a request and reads its response, which must be a 200 of known length.
func (c *client) do(method, url string) error {
	c.out = fmt.Appendf(c.out[:0], "%s %s HTTP/1.1\r\nHost: %s\r\n\r\n", method, url, siteHost)
	if _, err := c.conn.Write(c.out); err != nil {
		return err
	}
	line, err := c.in.ReadSlice('\n')
	absent := bytes.HasPrefix(line, []byte("HTTP/1.1 410"))
	if err == nil && !absent && !bytes.HasPrefix(line, []byte("HTTP/1.1 200")) {
		return fmt.Errorf("%s %s: %s", method, url, bytes.TrimSpace(line))
	}
	length := -1
	for err == nil && len(line) > len("\r\n") {
		if line, err = c.in.ReadSlice('\n'); bytes.HasPrefix(line, []byte("Content-Length:")) {
			length, err = strconv.Atoi(string(bytes.TrimSpace(line[len("Content-Length:"):])))
		}
	}
	if err == nil {
		_, err = c.in.Discard(length)
	}
	if err == nil && absent {
		return errAbsent
	}
	return err
}

// each spreads count calls of do over some connections.
func (s *server) each(count, conns int, do func(c *client, i int) error) error {
	var next atomic.Int64
	var workers sync.WaitGroup
	failures := make([]error, conns)
	for w := range conns {
		workers.Go(func() {
			c, err := s.dial()
			if err != nil {
				failures[w] = err
				return
			}
			defer c.conn.Close()
			for i := int(next.Add(1)) - 1; i < count && failures[w] == nil; i = int(next.Add(1)) - 1 {
				failures[w] = errors.Join(do(c, i), s.ctx.Err())
			}
		})
	}
	workers.Wait()
	for _, err := range failures {
		if err != nil {
			return fmt.Errorf("%s: %w", s.product, err)
		}
	}
	return nil
}

func (s *server) get(count, conns int, url func(i int) string) error {
	return s.each(count, conns, func(c *client, i int) error { return c.do("GET", url(i)) })
}

// fill requests count objects of 1 KiB, numbered from first.
func (s *server) fill(kind string, first, count int) error {
	return s.get(count, 16, func(i int) string { return objectURL(kind, 1024, first+i) })
}

// refill requests the first objects again, and fails unless all of them had gone.
func (b *bench) refill(s *server, kind string, objects int) error {
	before := b.origin.fetches.Load()
	if err := s.fill(kind, 0, objects); err != nil {
		return err
	}
	if fetched := int(b.origin.fetches.Load() - before); fetched != objects {
		return fmt.Errorf("%s had invalidated %d objects, not %d", s.product, fetched, objects)
	}
	return nil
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
	return fmt.Sprintf("%s, %s, %s", span(r.cpu), figure(r.perSecond), span(r.p99))
}

// wrkScript sends what a browser would, and prints one line to parse.
const wrkScript = `
local prefix, first, span, in_turn = %q, %d, %d, %t
local rest = " HTTP/1.1\r\nHost: ` + siteHost + `\r\nUser-Agent: Mozilla/5.0 (X11; Linux x86_64) bench\r\n" ..
	"Accept: text/html\r\nAccept-Encoding: gzip, br\r\n\r\n"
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

func (s *server) wrk(load workload, duration time.Duration) (round, error) {
	script := filepath.Join(s.dir, "load.lua")
	text := fmt.Appendf(nil, wrkScript, fmt.Sprintf("/%s/%d/", load.kind, load.size), load.first, load.span, load.inTurn)
	if err := os.WriteFile(script, text, 0o644); err != nil {
		return round{}, err
	}
	before := s.cpu()
	out, err := exec.CommandContext(s.ctx, "wrk", "-t1", "-c", strconv.Itoa(connections),
		"-d", strconv.Itoa(int(duration.Seconds())), "-s", script, "http://"+s.Address).Output()
	if err != nil {
		return round{}, fmt.Errorf("wrk: %w", err)
	}
	used := s.cpu() - before

	_, result, _ := strings.Cut(string(out), "result")
	var requests, micros, p99, failures float64
	if _, err := fmt.Sscan(result, &requests, &micros, &p99, &failures); err != nil || failures > 0 || requests == 0 {
		return round{}, fmt.Errorf("wrk on %s did not go well:\n%s", s.product, out)
	}
	return round{
		requests: requests, perSecond: requests / micros * 1e6,
		cpu: used / time.Duration(requests), p99: time.Duration(p99) * time.Microsecond,
	}, nil
}

// onlyHits runs do, and fails if that made any server go to the origin.
func (b *bench) onlyHits(do func() error) error {
	before := b.origin.fetches.Load()
	if err := do(); err != nil {
		return err
	}
	if missed := b.origin.fetches.Load() - before; missed > 0 {
		return fmt.Errorf("%d requests that should have been hits were not", missed)
	}
	return nil
}
