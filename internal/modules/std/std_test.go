package std_test

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"cached/cache"
	"cached/internal/observe/txlog"
	"cached/internal/test/vmodtest"
	"cached/internal/txn"
	"cached/internal/wire/endpoint"
)

type results = map[string]string

func TestConversions(t *testing.T) {
	vmodtest.New(t, "std").Expect("", results{
		`std.duration(" 1.5 h", 0s)`:      "5400.000",
		`std.duration("10", 7s)`:          "7.000",
		`std.duration(integer = 3)`:       "3.000",
		`std.duration(req.http.none)`:     "fail: std.duration: conversion failed",
		`std.duration(fallback = 1s)`:     "fail: std.duration: not enough arguments",
		`std.duration("1s", real = 1.0)`:  "fail: std.duration: too many arguments",
		`std.bytes("1.5k")`:               "1536",
		`std.bytes(real = 2.9)`:           "2",
		`std.bytes("9P", 1B)`:             "1",
		`std.bytes(integer = -1)`:         "fail: std.bytes: conversion failed",
		`std.integer("-12", 0)`:           "-12",
		`std.integer("2.0", 0)`:           "2",
		`std.integer("2.5", 9)`:           "9",
		`std.integer(real = -2.9)`:        "-2",
		`std.integer(bool = true)`:        "1",
		`std.integer(bytes = 1KB)`:        "1024",
		`std.integer("1234567890123456")`: "fail: std.integer: conversion failed: Too many digits",
		`std.integer("x")`:                "fail: std.integer: conversion failed: Invalid number",
		`std.integer("1x")`:               "fail: std.integer: conversion failed",
		`std.integer(req.http.none)`:      "fail: std.integer: conversion failed",
		`std.real("-.25")`:                "-0.250",
		`std.real("1e3", 4.0)`:            "4.000",
		`std.real("1234567890123")`:       "fail: std.real: conversion failed: Too many digits",
		`std.real(duration = 1m)`:         "60.000",
		`std.round(-2.5)`:                 "-3.000",
		`std.real2integer(2.5, 0)`:        "3",

		`std.time("2001-09-09T01:46:40")`:                              "Sun, 09 Sep 2001 01:46:40 GMT",
		`std.time2integer(std.time("Sun Sep  9 01:46:40 2001"), 0)`:    "1000000000",
		`std.time2real(std.time("-1", std.real2time(5.0, now)), 0.0)`:  "5.000",
		`std.integer(time = std.time("86400.9"))`:                      "86400",
		`std.strftime(std.time(integer = 1000000000), "%Y%m%dT%H%MZ")`: "20010909T0146Z",

		`std.ip("192.0.2.1:81", resolve = false)`:           "192.0.2.1",
		`std.port(std.ip("[2001:db8::1]"))`:                 "80",
		`std.port(std.ip("2001:db8::1", p = "443"))`:        "443",
		`std.ip("shop.test", "192.0.2.9", resolve = false)`: "192.0.2.9",
		`std.ip(req.http.none)`:                             "fail: std.ip: conversion failed",
	})
}

func TestText(t *testing.T) {
	t.Setenv("STD_TEST", "value")
	vmodtest.New(t, "std").Expect("", results{
		`std.toupper("aé" + 1) + std.tolower("AÉ")`: "Aé1aÉ",
		`std.strstr("/a/b/c", "/b")`:                "/b/c",
		`!std.strstr("a", "b")`:                     "true",
		`!std.strstr("a", req.http.none)`:           "true",
		`std.querysort("/?c=1&&a=2&b&")`:            "/?a=2&b&c=1",
		`std.querysort("/?a=12&a=1")`:               "/?a=12&a=1",
		`std.querysort("/b&a?&")`:                   "/b&a?",
		`std.querysort("/b&a")`:                     "/b&a",
		`std.fnmatch("/a/*", "/a/b/c")`:             "false",
		`std.fnmatch("/a/*", "/a/b/c", false)`:      "true",
		`std.fnmatch("*", req.http.none)`:           "fail: std.fnmatch(): subject is NULL",
		`std.getenv("STD_TEST")`:                    "value",
		`!std.getenv("STD_TEST_UNSET")`:             "true",
		`std.syntax(4.1) && !std.syntax(4.2)`:       "true",
		`std.healthy(b)`:                            "false",

		`std.random(5, 6) >= 5.0 && std.random(5, 6) < 6.0`: "true",
	})
}

func TestFiles(t *testing.T) {
	dir := t.TempDir()
	for name, content := range map[string]string{"text": "a\x00b", "empty": ""} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if err := syscall.Mkfifo(filepath.Join(dir, "pipe"), 0o600); err != nil {
		t.Fatal(err)
	}
	x := vmodtest.New(t, "std")
	x.Req.URL = dir
	x.Expect("", results{
		`std.fileread(req.url + "/text")`:      "a",
		`"" + std.blobread(req.url + "/text")`: ":YQBi:",
		`!std.fileread(req.url + "/empty")`:    "false",
		`!std.fileread(req.url + "/none")`:     "true",
		`!std.fileread(req.url + "/pipe")`:     "true",
		`std.file_exists(req.url)`:             "true",
		`std.file_exists(req.url + "/none")`:   "false",
	})
	if got := x.Logged(txlog.Error); len(got) != 1 || !strings.HasSuffix(got[0], "pipe is not a regular file") {
		t.Errorf("logged %q", got)
	}
}

func TestCollect(t *testing.T) {
	for call, want := range (results{`std.collect(req.http.a);`: "1, 2", `std.collect(req.http.a, "; ");`: "1; 2", `std.collect(req.http.a, "");`: "1, 2"}) {
		x := vmodtest.New(t, "std")
		x.Req.AddHeader("a", "1")
		x.Req.AddHeader("A", "2")
		x.Expect(call, results{`req.http.a`: want})
	}
}

func TestBan(t *testing.T) {
	x := vmodtest.New(t, "std")
	x.Store("/", "a")
	x.Expect("", results{`std.ban_error()`: "", `"" + std.ban("obj.status") + " " + std.ban_error()`: "false Expected comparison operator."})
	x.Expect(`std.ban("");`, results{`"" + std.ban("obj.http.xkey == a") + std.ban_error()`: "true"})
	x.ExpectOutcomes(map[string]cache.Outcome{"/": cache.Miss})
}

// spyHost notes what is asked of the proxy.
type spyHost struct {
	txn.Host
	calls []string
}

func (h *spyHost) Rollback(*txn.Context) { h.calls = append(h.calls, "rollback") }

func (h *spyHost) Timestamp(_ *txn.Context, label string) { h.calls = append(h.calls, label) }

func (h *spyHost) CacheRequestBody(_ *txn.Context, limit int64) int64 {
	h.calls = append(h.calls, fmt.Sprint(limit))
	return limit - 1
}

func TestRequestsToTheProxy(t *testing.T) {
	x := vmodtest.New(t, "std")
	host := &spyHost{Host: x.Host}
	x.Host = host
	x.Expect(`std.rollback(req); std.timestamp(""); std.timestamp("mark"); std.late_100_continue(true); std.log("a" + 1);`,
		results{`std.cache_req_body(1KB) && !std.cache_req_body(0B)`: "true"})
	if !x.Req.LateContinue || !slices.Equal(x.Logged(txlog.VCLLog), []string{"a1"}) {
		t.Errorf("late %v, logged %q", x.Req.LateContinue, x.Logged(txlog.VCLLog))
	}

	x.Sub = txn.SubDeliver
	x.Expect(`std.late_100_continue(false);`, results{`std.cache_req_body(1KB)`: "false"})
	if got := x.Logged(txlog.VCLError); len(got) != 2 || !x.Req.LateContinue {
		t.Errorf("late %v, logged %q", x.Req.LateContinue, got)
	}
	x.Expect(`std.rollback(resp);`, results{`""`: "fail: std.rollback(): the argument must be req or bereq"})
	if want := []string{"rollback", "mark", "1024", "0"}; !slices.Equal(host.calls, want) {
		t.Errorf("calls %q, want %q", host.calls, want)
	}
}

func TestSetTOS(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	conn, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()

	x := vmodtest.New(t, "std")
	x.Session.Conn, x.Session.Local = conn, endpoint.AddrPort(conn.LocalAddr())
	failure, tos := x.Run(`std.set_ip_tos(32);`), 0
	endpoint.Control(conn, func(fd int) { tos, err = syscall.GetsockoptInt(fd, syscall.IPPROTO_IP, syscall.IP_TOS) })
	if failure != "" || tos != 32 || err != nil {
		t.Errorf("failure %q, TOS %d, %v", failure, tos, err)
	}
}
