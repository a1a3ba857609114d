package server

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"cached/internal/listen"
	"cached/internal/observe/stats"
	"cached/internal/txn"
	"cached/memory"
)

// A frameClient speaks HTTP/2 frame by frame, in a synctest bubble. It opens no window by itself.
type frameClient struct {
	*http2.Framer
	t    *testing.T
	conn net.Conn
	out  bytes.Buffer
	next uint32
	seen chan string
}

func (f *fixture) connectFrames(settings ...http2.Setting) *frameClient {
	hook := f.hook
	conn := f.connectInMemory(new(listen.Listener))
	if hook != nil {
		f.hook = hook
	}
	return newFrameClient(f.t, conn, conn, settings...)
}

func newFrameClient(t *testing.T, conn net.Conn, in io.Reader, settings ...http2.Setting) *frameClient {
	c := &frameClient{t: t, conn: conn, next: 1, seen: make(chan string, 10_000)}
	c.Framer = http2.NewFramer(&c.out, nil)
	c.out.WriteString(http2.ClientPreface)
	check(t, c.WriteSettings(settings...))
	reader := http2.NewFramer(nil, in)
	reader.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	go func() {
		for frame, err := reader.ReadFrame(); err == nil; frame, err = reader.ReadFrame() {
			switch f := frame.(type) {
			case *http2.MetaHeadersFrame:
				c.seen <- fmt.Sprint(f.StreamID, " ", f.PseudoValue("status"))
			case *http2.DataFrame:
				c.seen <- fmt.Sprint(f.StreamID, " data ", len(f.Data()))
			case *http2.RSTStreamFrame:
				c.seen <- fmt.Sprint(f.StreamID, " ", f.ErrCode)
			case *http2.GoAwayFrame:
				c.seen <- fmt.Sprint("away ", f.ErrCode)
			}
		}
	}()
	return c
}

// ask takes further names and values in turn.
func (c *frameClient) ask(method, path string, ends bool, more ...string) (stream uint32) {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for field := range slices.Chunk(append([]string{":method", method, ":scheme", "http", ":authority", "a", ":path", path}, more...), 2) {
		check(c.t, encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1], Sensitive: true}))
	}
	stream, c.next = c.next, c.next+2
	check(c.t, c.WriteHeaders(http2.HeadersFrameParam{StreamID: stream, BlockFragment: block.Bytes(), EndStream: ends, EndHeaders: true}))
	return stream
}

// exchange sends what has been written, lets that much time pass, and returns what has come.
func (c *frameClient) exchange(wait time.Duration) (seen []string) {
	if c.out.Len() > 0 {
		_, _ = c.out.WriteTo(c.conn) // The server may have closed.
	}
	time.Sleep(wait)
	synctest.Wait()
	for len(c.seen) > 0 {
		seen = append(seen, <-c.seen)
	}
	return seen
}

func (c *frameClient) want(wait time.Duration, want ...string) {
	c.t.Helper()
	if got := c.exchange(wait); !slices.Equal(got, want) {
		c.t.Errorf("got %q, want %q", got, want)
	}
}

func inBubble(t *testing.T, test func(*fixture), settings ...string) {
	synctest.Test(t, func(t *testing.T) { test(newFixture(t, append([]string{"feature", "+http2"}, settings...)...)) })
}

// synthesize is a hook that answers every request with 200.
func synthesize(sub txn.Sub, ctx *txn.Context) txn.Action {
	if sub != txn.SubRecv {
		return txn.Continue
	}
	ctx.Return.Status = http.StatusOK
	return txn.ActionSynth
}

// misbehave is synthesize, except that /slow takes ten seconds and /large has a body.
func misbehave(sub txn.Sub, ctx *txn.Context) txn.Action {
	switch {
	case sub == txn.SubRecv && ctx.Req.URL == "/slow":
		select {
		case <-time.After(10 * time.Second):
		case <-ctx.Done():
		}
	case sub == txn.SubSynth && ctx.Req.URL == "/large":
		ctx.Body = make([]byte, 200_000)
	}
	return synthesize(sub, ctx)
}

func TestStreamThatHTTP1WouldMisreadIsRefused(t *testing.T) {
	for _, c := range []struct{ method, path, declared, body, want string }{
		{"POST", "/", "2", "ab", "200"},
		{"POST", "/", "", "ab", "200"},
		{"OPTIONS", "*", "", "", "200"},
		{"GET", "/sale/50%-off", "", "", "200"},
		{"GET", "http://other.test/", "", "", "400"},
		{"GET", "*", "", "", "400"},
		{"GET", "/a b", "", "", "400"},
		{"GET /a", "/", "", "", "400"},
		{"POST", "/", "2", "", "400"},
		{"POST", "/", "two", "", "400"},
		{"POST", "/", "-1", "ab", "400"},
		{"HEAD", "/", "2", "ab", "400"},
		{"GET", "/\r\nA: b", "", "", "PROTOCOL_ERROR"},
		{"POST", "/", "1", "ab", "PROTOCOL_ERROR"},
		{"POST", "/", "3", "ab", "PROTOCOL_ERROR"},
	} {
		inBubble(t, func(f *fixture) {
			client := f.connectFrames()
			var fields []string
			if c.declared != "" {
				fields = []string{"content-length", c.declared}
			}
			if stream := client.ask(c.method, c.path, c.body == "", fields...); c.body != "" {
				check(t, client.WriteData(stream, true, []byte(c.body)))
			}
			if got := client.exchange(0); len(got) == 0 || got[0] != "1 "+c.want {
				t.Errorf("%+v: got %q", c, got)
			}
		})
	}
}

func TestRequestFieldsKeepTheirOrder(t *testing.T) {
	inBubble(t, func(f *fixture) {
		var got string
		f.hook = func(sub txn.Sub, ctx *txn.Context) txn.Action {
			if sub == txn.SubRecv {
				got = fmt.Sprint(ctx.Req.Header[:5])
			}
			return synthesize(sub, ctx)
		}
		c := f.connectFrames()
		c.ask("GET", "/", true, "z", "1", "cookie", "a=1", "host", "other", "cookie", "", "a", "2", "cookie", "b=2", "z", "3")
		c.want(0, "1 200")
		if want := "[{host a} {z 1} {cookie a=1; b=2} {a 2} {z 3}]"; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	})
}

func TestVCLStopsOnceTheClientHasReset(t *testing.T) {
	for feature, want := range map[string][]txn.Sub{
		"+vcl_req_reset": {txn.SubRecv},
		"-vcl_req_reset": {txn.SubRecv, txn.SubHash, txn.SubSynth},
	} {
		inBubble(t, func(f *fixture) {
			ran := make(chan txn.Sub, 10)
			f.hook = func(sub txn.Sub, ctx *txn.Context) txn.Action {
				ran <- sub
				return misbehave(sub, ctx)
			}
			c := f.connectFrames()
			check(t, c.WriteRSTStream(c.ask("GET", "/slow", true), http2.ErrCodeCancel))
			c.want(11 * time.Second)
			var got []txn.Sub
			for len(ran) > 0 {
				got = append(got, <-ran)
			}
			if !slices.Equal(got, want) {
				t.Errorf("with %s, %v ran", feature, got)
			}
		}, "feature", feature, "timeout_idle", "1m")
	}
}

func TestCancelledStreamsFreeTheirSlotsUpToALimit(t *testing.T) {
	inBubble(t, func(f *fixture) {
		f.hook = misbehave
		c := f.connectFrames()
		c.ask("GET", "/slow", true)
		c.ask("GET", "/", true)
		c.want(time.Second/10, "3 REFUSED_STREAM")
		check(t, c.WriteRSTStream(1, http2.ErrCodeCancel))
		c.ask("GET", "/", true)
		c.want(0, "5 200")
		for range requestsPerSlot - 1 {
			check(t, c.WriteRSTStream(c.ask("GET", "/slow", true), http2.ErrCodeCancel))
		}
		c.want(time.Second, fmt.Sprint(c.ask("GET", "/", true), " REFUSED_STREAM"))
	}, "h2_max_concurrent_streams", "1")
}

func TestWaitingUploadsAreChargedAndHoldUpNoOther(t *testing.T) {
	inBubble(t, func(f *fixture) {
		f.hook = misbehave
		c := f.connectFrames()
		for range 4 {
			stream := c.ask("POST", "/slow", false)
			for range 4 {
				check(t, c.WriteData(stream, false, make([]byte, 16_000)))
			}
		}
		check(t, c.WriteData(c.ask("POST", "/", false), true, make([]byte, 16_000)))
		c.want(time.Second, "9 200")
		if used := f.env.Memory.Used(memory.Streams); used < 4*(64_000+streamCost) {
			t.Errorf("%d bytes are charged", used)
		}
		check(t, c.WriteData(1, false, make([]byte, 16_000)))
		c.want(0, "1 FLOW_CONTROL_ERROR")
		c.conn.Close()
		c.exchange(time.Minute)
		if used := f.env.Memory.Used(memory.Streams); used != 0 {
			t.Errorf("%d bytes stay charged", used)
		}
	})
}

func TestStalledStreamsGiveWay(t *testing.T) {
	inBubble(t, func(f *fixture) {
		f.env.Memory, f.hook = memory.New(1<<20), misbehave
		fit := int(f.env.Memory.Share(memory.Streams) / streamCost)
		c := f.connectFrames(http2.Setting{ID: http2.SettingInitialWindowSize})
		for range fit {
			c.ask("GET", "/large", true)
			c.exchange(time.Millisecond)
		}
		c.want(0, fmt.Sprint(c.ask("GET", "/", true), " REFUSED_STREAM"))
		c.exchange(memory.Patience)
		stream := c.ask("GET", "/", true)
		if got := c.exchange(0); !slices.Contains(got, "1 ENHANCE_YOUR_CALM") || !slices.Contains(got, fmt.Sprint(stream, " 200")) {
			t.Errorf("got %q", got)
		}
	}, "h2_max_concurrent_streams", "1000")
}

func TestStreamsShareTheWindowInTurn(t *testing.T) {
	inBubble(t, func(f *fixture) {
		f.hook = misbehave
		c := f.connectFrames(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 1 << 20})
		for range 3 {
			c.ask("GET", "/large", true)
			c.exchange(0)
		}
		c.ask("GET", "/", true)
		c.want(0, "7 200")
		for _, stream := range []string{"1", "3", "5", "1"} {
			check(t, c.WriteWindowUpdate(0, 100))
			c.want(0, stream+" data 100")
		}
		if got := c.exchange(11 * time.Second); !slices.Contains(got, "away FLOW_CONTROL_ERROR") || f.env.Stats.Value(stats.ScBankrupt) != 1 {
			t.Errorf("with the window shut: %q", got)
		}
	}, "h2_window_timeout", "5")
}

func TestStreamWhoseWindowStaysShutIsReset(t *testing.T) {
	inBubble(t, func(f *fixture) {
		f.hook = misbehave
		c := f.connectFrames(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 10})
		c.ask("GET", "/large", true)
		c.want(time.Second, "1 200", "1 data 10")
		c.want(2*time.Second, "1 CANCEL")
	}, "h2_window_timeout", "2")
}

func TestDownloadMayBePaused(t *testing.T) {
	inBubble(t, func(f *fixture) {
		f.hook = misbehave
		c := f.connectFrames(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 10})
		c.ask("GET", "/large", true)
		c.want(9*time.Minute, "1 200", "1 data 10")
		check(t, c.WriteWindowUpdate(1, 20))
		c.want(0, "1 data 20")
		if got := c.exchange(2 * time.Minute); !slices.Contains(got, "1 CANCEL") {
			t.Errorf("past send_timeout: %q", got)
		}
	})
}

func TestReaderMayLeaveSeveralPagesHalfLoaded(t *testing.T) {
	inBubble(t, func(f *fixture) {
		f.hook = misbehave
		c := f.connectFrames()
		for range 5 * 80 {
			check(t, c.WriteRSTStream(c.ask("GET", "/slow", true), http2.ErrCodeCancel))
		}
		c.exchange(time.Second)
		c.want(time.Second, fmt.Sprint(c.ask("GET", "/", true), " 200"))
	})
}

func TestUploadMayWaitBehindAnother(t *testing.T) {
	inBubble(t, func(f *fixture) {
		f.hook = func(sub txn.Sub, ctx *txn.Context) txn.Action {
			if sub == txn.SubRecv && ctx.Host.CacheRequestBody(ctx, 1<<10) < 0 {
				return txn.ActionFail
			}
			return synthesize(sub, ctx)
		}
		c := f.connectFrames()
		first, second := c.ask("POST", "/", false), c.ask("POST", "/", false)
		for range 20 {
			check(t, c.WriteData(first, false, []byte("a")))
			c.want(time.Second)
		}
		check(t, c.WriteData(second, true, []byte("b")))
		c.want(0, "3 200")
		if got := c.exchange(11 * time.Second); len(got) == 0 || !strings.HasPrefix(got[0], "1 ") || got[0] == "1 200" {
			t.Errorf("the upload that has stopped gets %q", got)
		}
	})
}

func TestFloodsEndTheConnection(t *testing.T) {
	for name, frame := range map[string]func(*frameClient) error{
		"ping":      func(c *frameClient) error { return c.WritePing(false, [8]byte{}) },
		"settings":  func(c *frameClient) error { return c.WriteSettings() },
		"priority":  func(c *frameClient) error { return c.WritePriority(9, http2.PriorityParam{}) },
		"window":    func(c *frameClient) error { return c.WriteWindowUpdate(0, 1) },
		"empty":     func(c *frameClient) error { return c.WriteData(1, false, nil) },
		"padding":   func(c *frameClient) error { return c.WriteDataPadded(1, false, nil, []byte{0}) },
		"unknown":   func(c *frameClient) error { return c.WriteRawFrame(0x77, 0, 0, nil) },
		"reset":     func(c *frameClient) error { return c.WriteRSTStream(c.ask("POST", "/", false), http2.ErrCodeCancel) },
		"provoked":  func(c *frameClient) error { return c.WriteWindowUpdate(c.ask("POST", "/", false), 1<<31-1) },
		"malformed": func(c *frameClient) error { c.ask("GET", "", true); return nil },
	} {
		inBubble(t, func(f *fixture) {
			c := f.connectFrames()
			c.ask("POST", "/", false)
			for range idleFrameBurst + 1 {
				check(t, frame(c))
			}
			if got := c.exchange(0); !slices.Contains(got, "away ENHANCE_YOUR_CALM") {
				t.Errorf("%s: got %q", name, got)
			}
		})
	}
}

func TestLargeHeadCostsItsStreamOrItsConnection(t *testing.T) {
	inBubble(t, func(f *fixture) {
		c := f.connectFrames()
		c.ask("GET", "/", true, "a", strings.Repeat("a", 1200))
		c.ask("GET", "/", true)
		c.ask("GET", "/", true, "a", strings.Repeat("a", 1600))
		c.want(0, "1 431", "3 200", "away ENHANCE_YOUR_CALM")
	}, "http_req_size", "1k", "h2_max_header_list_size", "0b")
}

func TestUpgradeToHTTP2(t *testing.T) {
	const asks = "Host: a\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAQAAAAH\r\n" // a window of 7
	inBubble(t, func(f *fixture) {
		conn := f.connectInMemory(new(listen.Listener))
		f.hook = misbehave
		in := bufio.NewReader(conn)
		for _, step := range []struct {
			request string
			want    int
		}{
			{"POST / HTTP/1.1\r\n" + asks + "Content-Length: 1\r\n\r\nx", http.StatusOK},
			{"GET /large HTTP/1.1\r\n" + asks + "\r\n", http.StatusSwitchingProtocols},
		} {
			fmt.Fprint(conn, step.request)
			response, err := http.ReadResponse(in, nil)
			check(t, err)
			response.Body.Close()
			if response.StatusCode != step.want {
				t.Fatalf("%q gets %s", step.request, response.Status)
			}
		}
		c := newFrameClient(t, conn, in)
		c.want(0, "1 200", "1 data 7")
		c.next = 3
		c.ask("GET", "/", true)
		c.want(0, "3 200")
	})
}
