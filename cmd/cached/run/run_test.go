package run

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"cached/internal/engine"
	"cached/internal/jail"
	"cached/internal/param"
)

// TestMain lets the test binary be the program, when it is run as varnishd.
func TestMain(m *testing.M) {
	if filepath.Base(os.Args[0]) == "varnishd" || os.Args[0] == jail.OpenerName {
		Main()
		return
	}
	os.Exit(m.Run())
}

const testMemory = 1024 * mebibyte

func execute(stdin string, args ...string) (status int, stdout, stderr string) {
	var out, errs strings.Builder
	status = program{append([]string{"cached"}, args...), strings.NewReader(stdin), &out, &errs, memoryLimit{bytes: testMemory}, nil}.main()
	return status, out.String(), errs.String()
}

func writeFile(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

// local returns the flags that keep a daemon to loopback, its own directory and its user.
func local(t *testing.T, more ...string) []string {
	return append([]string{"-n", t.TempDir(), "-a", "127.0.0.1:0", "-T", "127.0.0.1:0", "-l", "1m", "-j", "none"}, more...)
}

func TestMistakesAreNamed(t *testing.T) {
	for line, want := range map[string]string{
		"":                                "Neither -b nor -f given",
		"-b none -f x":                    "Only one of -b or -f",
		"-b none extra":                   "Too many arguments (extra...)",
		"-d -F":                           "Only one of -d or -F",
		"-C":                              "-C needs either",
		"-C -b none -d":                   "-d makes no sense with -C",
		"-V -b none":                      "Too many arguments for -V",
		"-x cli -b none":                  "Too many arguments for -x",
		"-Q":                              "unknown shorthand flag",
		"-b none -I a -I b":               "Only one -I allowed",
		"-b none -S a --secret none":      "Only one -S allowed",
		"-b none -b none":                 "Only one -b allowed",
		"-b none -h bogus":                "Unknown hash method",
		"-b none -W bogus":                "Unknown waiter method",
		"-b none -E libvmod_slash.so":     "cannot be loaded",
		"-b none --as-varnish 6.0":        "use one of 7.1, 8.0, 9.0",
		"-b none --as-varnish 8.0 -i a/b": "Invalid character '/' for -i",
		"-b none -j linux,transparent_hugepage=often":             "unknown value 'often'",
		"-b none -a 127.0.0.1:0-1":                                "Range start cannot be 0",
		"-b none -a 127.0.0.1:9-8":                                "Range start higher",
		"-b none -a 127.0.0.1:9-65536":                            "Range end higher",
		"-b none -a @name,mode=600":                               "has no permissions",
		"-b none -j bogus":                                        "Unknown jail method",
		"-b none -s bogus":                                        "Unknown storage method",
		"-b none -p default_ttl":                                  "-p lacks '='",
		"-b none -p bogus=1":                                      `Unknown parameter "bogus".`,
		"-b none -t x":                                            "Error:\nInvalid number (x)",
		"-b none -r default_ttl -t 1":                             "is protected",
		"-b none -r bogus":                                        "Unknown parameter bogus",
		"-b none -S /nonexistent/secret":                          "Cannot open -S file",
		"-b none -I /nonexistent/script":                          "Can't open /nonexistent/script",
		"-b none --log-level loud":                                "Unknown log level",
		"-b none --access-log - --access-log-format xml":          "xml",
		"-b none --access-log-format json":                        "needs --access-log",
		"-b none --log-format xml":                                "unknown log format",
		"-b none --access-log-proxies 10.0.0.0/8":                 "needs --access-log",
		"-b none --access-log - --access-log-proxies 10.0.0.0/33": "neither an address nor a network",
		"-b none --acme a.test --acme-eab-kid k":                  "or neither",
		"-b none --acme-eab-kid k --acme-eab-key-file f":          "need --acme",
		"-b none --acme-email a@b.test":                           "need --acme",
		"-b none --admin=":                                        "-T needs an address",
		"-b http://127.0.0.1:1":                                   "not a URL",
		"-b none --tls-key a":                                     "one --tls-key for each",
		"-b none --tls-cert /nonexistent/cert":                    "need a listener",
		"-d --access-log -":                                       "-d needs standard output",
		"-f /nonexistent/vcl":                                     "Cannot read -f file '/nonexistent/vcl'",
	} {
		status, _, stderr := execute("", local(t, strings.Fields(line)...)...)
		if status != exitFailure || !strings.HasPrefix(stderr, "Error:") || !strings.Contains(stderr, want) {
			t.Errorf("%q: status %d, %q; want %q", line, status, stderr, want)
		}
	}
}

func TestMisplacedPasswordsAreHidden(t *testing.T) {
	for _, password := range []string{"hunter2", "hunter(2", "hunter 2", `hunter"2`, "a@hunter(2", "hunter\n2"} {
		url := "nats://user:" + password + "@127.0.0.1:1"
		for _, argument := range []string{url, "--cluster-replicas=" + url} {
			if _, _, stderr := execute("", "-b", "none", argument); strings.Contains(stderr, "hunter") || !strings.Contains(stderr, "...@127.0.0.1:1") {
				t.Errorf("%q: %q", argument, stderr)
			}
		}
	}
}

func TestEmptyValuesAreCalledOut(t *testing.T) {
	status, _, stderr := execute("", local(t, "-d", "-f", "", "-S", "", "-I", "")...)
	if status != 0 || strings.Count(stderr, "empty value") != 2 || !strings.Contains(stderr, "flag=--secret") || !strings.Contains(stderr, "flag=--init") {
		t.Errorf("status %d, %q", status, stderr)
	}
}

func TestCommandLineBecomesAConfig(t *testing.T) {
	o, err := parseOptions(strings.Fields("-F -a:6081 -a proxy=:8443,PROXY -Tnone -b none -sdefault,2M -s big=file,/x,9T " +
		"-pdefault_grace=1m -t 5 -r default_ttl,debug --tls-cert a --tls-key b --acme x,y --acme z -h classic,7 -W epoll"))
	if err != nil {
		t.Fatal(err)
	}
	config, err := o.config(program{args: []string{"cached"}, stderr: io.Discard, memory: memoryLimit{bytes: testMemory}})
	if err != nil {
		t.Fatal(err)
	}
	if values := config.Params.Values(); values.DefaultGrace != time.Minute || values.DefaultTTL != 5*time.Second || config.Params.Reset("debug") == nil {
		t.Errorf("parameters: %+v", values)
	}
	if len(config.Admin) != 0 || len(config.Listen) != 2 || !config.Listen[1].Proxy || config.TLS.Pairs[0].Key != "b" || len(config.TLS.ACME.Hosts) != 3 {
		t.Errorf("sockets: %+v", config)
	}
	want := []engine.Store{{Name: "s0", Kind: "malloc", Size: 2 * mebibyte}, {Name: "big", Kind: "file", Size: testMemory / 2}, {Name: "Transient", Kind: "malloc"}}
	if !slices.Equal(config.Stores, want) {
		t.Errorf("stores: %v", config.Stores)
	}
}

func TestDocuments(t *testing.T) {
	for line, want := range map[string]string{
		"--help": "--access-log file", "-V": "compatible with Varnish", "-x parameter": "## ban_dups", "-x cli": "## ban.now",
		"-x builtin": "sub vcl_recv", "-x vsl": "\nVCL_call\n", "-x optstring": "a:b:f:", "-x options": "--listen address",
		"--as-varnish 8.0 -V": "(varnish-8.0.0 revision ", "-x vsl --as-varnish=9.0": "\nBackendClose\nBackendSSL\nTLS\n",
		"--as-varnish 9.0 -x parameter": "`none,+https_scheme,+validate_headers,+vcl_req_reset`",
	} {
		if status, stdout, _ := execute("", strings.Fields(line)...); status != 0 || !strings.Contains(stdout, want) {
			t.Errorf("%s: status %d, and no %q in the output", line, status, want)
		}
	}
}

func TestManualNamesEveryFlag(t *testing.T) {
	page, err := os.ReadFile("../../../docs/running.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, flag := range regexp.MustCompile(`--[a-z-]+`).FindAllString(usage("cached"), -1) {
		if !strings.Contains(string(page), flag) {
			t.Errorf("docs/running.md does not mention %s", flag)
		}
	}
}

func TestCheck(t *testing.T) {
	if status, _, stderr := execute("", "-C", "-f", writeFile(t, "vcl 4.1; backend b none;")); status != 0 {
		t.Errorf("a good VCL: status %d, %s", status, stderr)
	}
	if status, _, stderr := execute("", "-C", "-f", writeFile(t, "vcl 4.1; bogus")); status != exitFailure || !strings.Contains(stderr, "VCL compilation failed") {
		t.Errorf("a bad VCL: status %d, %s", status, stderr)
	}
}

func TestScriptThenConsole(t *testing.T) {
	script := writeFile(t, "vcl.inline v \"vcl 4.1; backend b none;\"\n-nonsense\nvcl.use v\n")
	status, stdout, stderr := execute("status\nstart\nvcl.list\n", local(t, "-d", "-I", script, "--log-level", "error")...)
	if status != 0 || !regexp.MustCompile(`(?s)state stopped.*active +auto +warm +0 +v\n`).MatchString(stdout) {
		t.Errorf("status %d\n%s\n%s", status, stdout, stderr)
	}
	status, _, stderr = execute("", local(t, "-f", "", "-I", writeFile(t, "nonsense\n"))...)
	if status != exitFailure || !strings.Contains(stderr, "Error: -I file CLI command failed (101)") {
		t.Errorf("a failing script: status %d, %s", status, stderr)
	}
}

func TestContainerLimitsApply(t *testing.T) {
	for want, files := range map[int64]map[string]string{
		1000: {},
		250:  {"/proc/self/cgroup": "0::/a\n", "/sys/fs/cgroup/a/memory.max": "300\n", "/sys/fs/cgroup/a/memory.high": "250\n"},
		300:  {"/proc/self/cgroup": "0::/a/b\n", "/sys/fs/cgroup/a/b/memory.max": "max\n", "/sys/fs/cgroup/a/memory.max": "300\n"},
		200:  {"/proc/self/cgroup": "3:cpu:/x\n2:memory:/docker/x\n", "/sys/fs/cgroup/memory/memory.limit_in_bytes": "200\n"},
	} {
		got := tightestLimit(1000, func(name string) ([]byte, error) {
			if content, ok := files[name]; ok {
				return []byte(content), nil
			}
			return nil, fs.ErrNotExist
		})
		if got != want {
			t.Errorf("%v: got %d, want %d", files, got, want)
		}
	}
}

func TestMemorySizes(t *testing.T) {
	const m = mebibyte
	for _, c := range []struct {
		what      string
		got, want int64
	}{
		{"sized stores", storeTotal([]engine.Store{{Size: 3 * m}, {Size: 5 * m}, {Name: "Transient"}}, testMemory), 8 * m},
		{"a disk store", storeTotal([]engine.Store{{Size: 3 * m}, {Kind: "disk", Size: 500 * m}, {Name: "Transient"}}, testMemory), 3 * m},
		{"an unlimited store", storeTotal([]engine.Store{{}, {Name: "Transient"}}, testMemory), 768 * m},
	} {
		if c.got != c.want {
			t.Errorf("%s: got %d MiB, want %d", c.what, c.got/m, c.want/m)
		}
	}
}

func TestSizesFitAContainer(t *testing.T) {
	for _, c := range []struct {
		limit      int64 // MiB
		args, want string
	}{
		{1 << 20, "", "store 1G, log 80M"},
		{512, "", "store 128M, log 64M"},
		{64, "", "store 16M, log 8M"},
		{40, "", "store 9M, log 5M"},
		{128, "-l 90m", "store 12M, log 90M"},
		{512, "-s malloc,400m", "store 400M, log 28M"},
		{512, "-s malloc,400m -p vsl_space=80m", "400M of memory, which does not fit in the limit of 512M"},
		{512, "-s malloc,256m -s Transient=malloc,256m", "give -s at most 423M"},
		{512, "-s malloc,423m", "store 423M, log 1M"},
		{512, "-s malloc,1g -C", "store 1G"},
		{512, "-s disk,/nonexistent,1t", "store 128M"},
	} {
		o, err := parseOptions(strings.Fields("-b none " + c.args))
		if err != nil {
			t.Fatal(err)
		}
		config, err := o.config(program{args: []string{"cached"}, stderr: io.Discard, memory: memoryLimit{c.limit * mebibyte, true}})
		got := fmt.Sprint(err)
		if err == nil {
			got = "store " + param.FormatBytes(config.Stores[0].Size) + ", log " + param.FormatBytes(int64(config.Params.Values().VSLSpace))
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%q in %d MiB: got %s, want %s", c.args, c.limit, got, c.want)
		}
	}
}
