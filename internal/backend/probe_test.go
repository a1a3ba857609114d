package backend

import (
	"bufio"
	"encoding/json"
	"io"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"cached/internal/observe/txlog"
	"cached/internal/test/watch"
)

// answer serves one probe and returns its request.
func (o origin) answer(response string) string {
	conn := o.accept()
	defer conn.Close()
	var request string
	for r := bufio.NewReader(conn); !strings.HasSuffix(request, "close\r\n\r\n"); {
		request += must(r.ReadString('\n'))
	}
	must(io.WriteString(conn, response))
	return request
}

// health waits for the nth Backend_health record, and returns it without its times.
func (f *fixture) health(n int) string {
	f.Helper()
	watch.Until(f.T, "the probe is logged", func() bool { return len(f.records.Texts(txlog.BackendHealth)) > n })
	return regexp.MustCompile(` \d+\.\d{6}`).ReplaceAllString(f.records.Texts(txlog.BackendHealth)[n], "")
}

const firstPoll = 2 // after the records from New and Warm

func TestProbeWindow(t *testing.T) {
	f, o := newFixture(t), newTCPOrigin(t)
	config := o.config()
	config.HostHeader = "shop.test"
	config.Probe = &Probe{URL: "/up", ExpectedResponse: 204, Interval: time.Millisecond, Timeout: time.Minute, Window: 3, Threshold: 2, Initial: -1}
	b := f.start(config)
	if got := f.health(0); got != `web Went sick -------H 1 2 3 ""` {
		t.Errorf("at the start: %s", got)
	}
	for i, step := range []struct{ response, want string }{
		{"HTTP/1.1 204 Fine\r\nServer: x\r\n\r\n", `web Went healthy 4---X-RH 2 2 3 "HTTP/1.1 204 Fine"`},
		{"HTTP/1.1 200 \x1b[2J\n", `web Still healthy 4---X-R- 2 2 3 "HTTP/1.1 200 \x1b[2J"`},
		{"", `web Went sick 4---X--- 1 2 3 "Empty response"`},
		{"HTTP/1.0 204\r\n\r\n" + strings.Repeat("x", 1<<16), `web Still sick 4---X-RH 1 2 3 "HTTP/1.0 204"`},
	} {
		if request := o.answer(step.response); request != "GET /up HTTP/1.1\r\nHost: shop.test\r\nConnection: close\r\n\r\n" {
			t.Errorf("request = %q", request)
		}
		if got := f.health(firstPoll + i); got != step.want || b.Healthy() != strings.Contains(got, "healthy") {
			t.Errorf("got %s, want %s; Healthy = %t", got, step.want, b.Healthy())
		}
	}
	f.wantCounters(map[string]uint64{"VBE.boot.web.happy": 0b11001, "MAIN.backend_conn": 0})

	reports := []Report{b.Report()}
	table := regexp.MustCompile(`(?s)^Backend name +Admin +Probe +Health +Last change\nweb +probe +1/3 +sick +\w+, .* GMT\n` +
		` Current states  good:  1 threshold:  2 window:  3\n.*Newest\n  -{60}4444 Good IPv4\n.*  -{59}HH--H Happy\n\n$`)
	if got := FormatTable(reports, true, false); !table.MatchString(got) {
		t.Errorf("table:\n%s", got)
	}
	var decoded map[string]struct {
		Details map[string]int `json:"probe_details"`
	}
	check(t, json.Unmarshal([]byte(FormatJSON(reports, true)), &decoded))
	if details := decoded["web"].Details; details["bits_H"] != 0b11001 || details["threshold"] != 2 {
		t.Errorf("details = %v", details)
	}

	b.SetAdminHealth(Healthy)
	b.Cool() // while a probe waits for its answer
	if !b.Healthy() || b.Report().Good != 1 || len(must(f.Stats.Snapshot("VBE.*"))) > 0 {
		t.Errorf("after Cool: %+v", b.Report())
	}
}

func TestProbeRequestAndProxyHeader(t *testing.T) {
	const request = "OPTIONS * HTTP/1.1\r\nConnection: close\r\n\r\n"
	for _, c := range []struct {
		origin          origin
		version         int
		header, letters string
	}{
		{newTCPOrigin(t), 1, "PROXY TCP4 127.0.0.1 127.0.0.1 ", "4---X-RH"},
		{newUnixOrigin(t), 1, "PROXY UNKNOWN\r\n", "--U-X-RH"},
		{newTCPOrigin(t), 2, "\r\n\r\n\x00\r\nQUIT\n\x20\x00\x00\x00", "4---X-RH"},
	} {
		f, config := newFixture(t), c.origin.config()
		config.ProxyHeader, config.Probe = c.version, &Probe{Request: request, Timeout: time.Minute}
		f.start(config)
		if got := c.origin.answer("HTTP/1.1 200 OK\r\n\r\n"); !strings.HasPrefix(got, c.header) || !strings.HasSuffix(got, request) {
			t.Errorf("sent %q", got)
		}
		if got := f.health(firstPoll); !strings.Contains(got, c.letters+" 1 3 8") {
			t.Errorf("logged %s", got)
		}
	}
}

func TestProbeFailures(t *testing.T) {
	gone := newUnixOrigin(t)
	check(t, gone.Close())
	for want, o := range map[string]origin{
		`-------- 0 3 8 "Open error 2 (No such file or directory)"`:                                   gone,
		`--U-Xr-- 0 3 8 "Poll error ` + describe(syscall.ETIMEDOUT) + `: .timeout of 100ms exceeded"`: newUnixOrigin(t),
	} {
		f, config := newFixture(t), o.config()
		config.Probe = &Probe{Timeout: 100 * time.Millisecond, Interval: time.Millisecond}
		f.start(config)
		for n := firstPoll; !strings.Contains(f.health(n), want); n++ {
			if n > 20 { // On a busy machine the time may run out at another step.
				t.Fatalf("logged %s, want %s", f.health(n), want)
			}
		}
	}
}

func TestProbeNeedsNoCloseAfterAWholeResponse(t *testing.T) {
	for request, response := range map[string]string{
		"GET /sized":   "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok",
		"GET /chunked": "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
		"HEAD /":       "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n",
	} {
		f, o := newFixture(t), newTCPOrigin(t)
		config := o.config()
		config.Probe = &Probe{Request: request + " HTTP/1.1\r\n\r\n", Timeout: time.Hour}
		f.start(config)
		must(io.WriteString(o.accept(), response))
		if got := f.health(firstPoll); !strings.Contains(got, "X-RH") {
			t.Errorf("%s: logged %s", request, got)
		}
	}
}

func TestFullWindow(t *testing.T) {
	config := Config{Name: "web", Host: "127.0.0.1", Probe: &Probe{Window: 64, Threshold: 64, Initial: 100}}
	b := New(config, newFixture(t).Env)
	defer b.Close()
	if r := b.Report(); !b.Healthy() || r.Good != 64 || !b.Changed().IsZero() {
		t.Errorf("report = %+v", r)
	}
}

func TestProbeOutlivesItsPanic(t *testing.T) {
	f := newFixture(t)
	var reports atomic.Int64
	f.OnPanic = func(report string) {
		if !strings.HasPrefix(report, "panic in the probe of web: ") {
			t.Errorf("report = %s", report)
		}
		reports.Add(1)
	}
	gone := newUnixOrigin(t)
	check(t, gone.Close())
	config := gone.config()
	config.Name, config.Probe = "web", &Probe{Interval: time.Millisecond}
	b := New(config, f.Env)
	defer b.Close()
	b.pool.params = nil // which a failure to connect reads
	b.Warm()
	watch.Until(t, "a second round has run", func() bool { return reports.Load() > 1 })
}
