package accesslog

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"

	"cached/internal/jail"
	"cached/internal/observe/stats"
)

func sample() *Entry {
	return &Entry{
		Client: netip.MustParseAddr("192.0.2.7"), User: "ann",
		Time:   time.Date(2026, 3, 4, 5, 6, 7, 8000, time.FixedZone("", 3600)),
		Method: "GET", Host: "example.com", URL: "/a?b=1", Protocol: "HTTP/1.1",
		Status: 200, Bytes: 512, UserAgent: "curl/8.0 (x)",
		Duration: 1500 * time.Microsecond, Handling: stats.HandlingMiss, XID: 1001,
	}
}

func open(t *testing.T, path string) *Log {
	t.Helper()
	l, err := Open(path, NCSA, appendTo, nil)
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func countLines(t *testing.T, path string) int {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return bytes.Count(text, []byte("\n"))
}

func TestFormats(t *testing.T) {
	awkward := sample()
	awkward.User, awkward.Host, awkward.URL, awkward.UserAgent = "a b", "", "/\"\\\r\n", "\x1b[0m é \xe9"
	for _, tt := range []struct {
		format Format
		entry  *Entry
		want   string
	}{
		{NCSA, sample(), `192.0.2.7 - ann [04/Mar/2026:05:06:07 +0100] "GET http://example.com/a?b=1 HTTP/1.1" 200 512 "-" "curl/8.0 (x)"`},
		{NCSA, awkward, `192.0.2.7 - a\x20b [04/Mar/2026:05:06:07 +0100] "GET /\"\\\x0d\x0a HTTP/1.1" 200 512 "-" "\x1b[0m \xc3\xa9 \xe9"`},
		{NCSA, &Entry{Status: 400}, `- - - [01/Jan/0001:00:00:00 +0000] "- - -" 400 0 "-" "-"`},
		{JSON, awkward, `{"time":"2026-03-04T04:06:07.000008Z","client":"192.0.2.7","user":"a b","method":"GET","host":"",` +
			`"url":"/\"\\\u000d\u000a","protocol":"HTTP/1.1","status":200,"bytes":512,"referer":"",` +
			`"user_agent":"\u001b[0m é \\xe9","duration_us":1500,"handling":"miss","xid":1001}`},
	} {
		if got := string(tt.format.appendLine(nil, tt.entry)); got != tt.want+"\n" {
			t.Errorf("got  %swant %s", got, tt.want)
		}
	}
}

// FuzzEntry holds that no text breaks a line or gets lost in it, and that the user
// is the one that net/http finds.
func FuzzEntry(f *testing.F) {
	const word, phrase = `(?:[!#-\[\]-~]|\\["\\x])+`, `"(?:[ !#-\[\]-~]|\\["\\x])+"`
	combined := regexp.MustCompile(`^\S+ - ` + word + ` \[[^]]+\] "` + word + ` ` + word + ` ` + word + `" 200 512 ` + phrase + ` (` + phrase + `)\n$`)
	var everyByte []byte
	for c := range 256 {
		everyByte = append(everyByte, byte(c))
	}
	f.Add(string(everyByte), string(everyByte), "Basic YW5uOnNlY3JldA==")
	f.Add("", "/\u2028\u0085\ufffd\"\\\n", "basic  YSBiOg==")
	f.Add(`a" "b\`, "", "Bearer YW5uOnNlY3JldA==")
	f.Fuzz(func(t *testing.T, text, url, authorization string) {
		e := sample()
		e.User, e.URL = BasicUser(authorization), url
		if user, _, ok := (&http.Request{Header: http.Header{"Authorization": {authorization}}}).BasicAuth(); ok && user != e.User {
			t.Fatalf("the user is %q; net/http finds %q", e.User, user)
		}
		e.Method, e.Host, e.Protocol, e.Referer, e.UserAgent = text, text, text, text, text

		line := appendNCSA(nil, e)
		match := combined.FindSubmatch(line)
		if match == nil {
			t.Fatalf("not in the combined format: %q", line)
		}
		if agent, err := strconv.Unquote(string(match[1])); err != nil || agent != cmp.Or(text, "-") {
			t.Fatalf("%q came back as %q: %v", text, agent, err)
		}

		line = appendJSON(nil, e)
		var decoded struct{ URL string }
		if err := json.Unmarshal(line, &decoded); err != nil || !utf8.Valid(line) || bytes.Count(line, []byte("\n")) != 1 {
			t.Fatalf("not one line of JSON: %q: %v", line, err)
		}
		if utf8.ValidString(url) && decoded.URL != url {
			t.Fatalf("URL %q came back as %q", url, decoded.URL)
		}
	})
}

func TestBasicUser(t *testing.T) {
	for value, want := range map[string]string{
		"Basic YW5uOnB3": "ann", "basic  YW5uOnB3": "ann", "Bearer YW5uOnB3": "",
		"Basic c2VjcmV0": "", "Basic YW5uOnB3!": "", "": "",
	} {
		if got := BasicUser(value); got != want {
			t.Errorf("%q names %q, want %q", value, got, want)
		}
	}
}

func TestBadConfiguration(t *testing.T) {
	if format, err := ParseFormat("JSON"); format != JSON || err != nil {
		t.Errorf("got %v, %v", format, err)
	}
	if _, err := ParseFormat("xml"); err == nil {
		t.Error("xml is accepted")
	}
	unread := filepath.Join(t.TempDir(), "pipe")
	must(t, syscall.Mkfifo(unread, 0o600))
	for _, path := range []string{filepath.Join(t.TempDir(), "missing", "log"), unread} {
		if _, err := Open(path, NCSA, appendTo, nil); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("opening %s gives %v", path, err)
		}
	}
}

func TestLinesReachTheFileUnasked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "log")
		must(t, os.WriteFile(path, []byte("earlier\n"), 0o600))
		open(t, path).Write(sample())
		time.Sleep(flushInterval)
		synctest.Wait()
		if n := countLines(t, path); n != 2 {
			t.Errorf("%d lines, want 2", n)
		}
	})
}

func TestRotationLosesNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	l := open(t, path)
	var writers sync.WaitGroup
	for range 4 {
		writers.Go(func() {
			for range 500 {
				l.Write(sample())
			}
		})
	}
	must(t, os.Rename(path, path+".1"))
	must(t, l.Reopen())
	writers.Wait()
	l.Write(sample())
	must(t, l.Close())
	if old, current := countLines(t, path+".1"), countLines(t, path); current == 0 || old+current != 2001 {
		t.Errorf("%d lines in the old file and %d in the new, want 2001 in all", old, current)
	}
	if l.Write(sample()); l.Dropped() != 1 || l.Reopen() == nil {
		t.Error("a closed log still works")
	}
}

func TestFailedReopenKeepsTheOldFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	l := open(t, path)
	must(t, os.Rename(path, path+".1"))
	must(t, os.Mkdir(path, 0o700))
	if l.Reopen() == nil {
		t.Error("reopened a directory")
	}
	l.Write(sample())
	must(t, l.Close())
	if n := countLines(t, path+".1"); n != 1 {
		t.Errorf("%d lines, want 1", n)
	}
}

// openPipe returns a log on a named pipe, and the pipe's other end.
func openPipe(t *testing.T) (*Log, *os.File) {
	path := filepath.Join(t.TempDir(), "pipe")
	must(t, syscall.Mkfifo(path, 0o600))
	reader, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	must(t, err)
	t.Cleanup(func() { _ = reader.Close() })
	return open(t, path), reader
}

func TestStalledFileDropsWholeLines(t *testing.T) {
	l, reader := openPipe(t)
	e := sample()
	e.URL = strings.Repeat("x", 64<<10)
	written := uint64(0)
	for ; l.Dropped() == 0; written++ {
		l.Write(e)
	}
	closed := make(chan error)
	go func() { closed <- l.Close() }()
	text, err := io.ReadAll(reader)
	must(t, err)
	must(t, <-closed)
	if want := bytes.Repeat(appendNCSA(nil, e), int(written-l.Dropped())); !bytes.Equal(text, want) {
		t.Errorf("read %d bytes, want %d", len(text), len(want))
	}
}

func TestStalledFileDoesNotHoldUpReopen(t *testing.T) {
	l, reader := openPipe(t)
	e := sample()
	e.URL = strings.Repeat("x", 1<<20) // more than a pipe holds
	l.Write(e)
	must(t, os.Remove(l.path))
	if err := l.Reopen(); err == nil || !strings.Contains(err.Error(), "took no data") {
		t.Fatalf("Reopen gives %v", err)
	}
	_, err := io.Copy(io.Discard, reader)
	must(t, err)
	l.Write(sample())
	must(t, l.Close())
	if n := countLines(t, l.path); n != 1 {
		t.Errorf("the file that was opened after the stall has %d lines, want 1", n)
	}
}

func TestFailedWritesAreCountedAndReported(t *testing.T) {
	l, reader := openPipe(t)
	must(t, reader.Close())
	l.Write(sample())
	l.Write(sample())
	if err := l.Close(); err == nil || l.Dropped() != 2 {
		t.Errorf("%d lines dropped, and Close gives %v", l.Dropped(), err)
	}
}

func TestWriteDoesNotAllocate(t *testing.T) {
	for _, format := range []Format{NCSA, JSON} {
		l, e := &Log{format: format, backlog: make([]byte, 0, flushSize)}, sample()
		if n := testing.AllocsPerRun(10, func() { l.Write(e) }); n != 0 {
			t.Errorf("%v allocations in format %d", n, format)
		}
	}
}

var appendTo = (*jail.Jail)(nil).OpenFunc(jail.Append)

func TestPanicIsContained(t *testing.T) {
	path, reports := filepath.Join(t.TempDir(), "log"), make(chan string, 1)
	var opened atomic.Int32
	l, err := Open(path, NCSA, func(name string) (*os.File, error) {
		if opened.Add(1) == 2 {
			panic("a bug")
		}
		return appendTo(name)
	}, func(report string) { reports <- report })
	if err != nil {
		t.Fatal(err)
	}
	l.reopens <- make(chan error, 1)
	if report := <-reports; !strings.Contains(report, "panic in the access log: a bug") {
		t.Errorf("the report is %q", report)
	}
	if err := errors.Join(l.Reopen(), l.Close()); err != nil {
		t.Errorf("after the panic: %v", err)
	}
}
