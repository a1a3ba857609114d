package limits

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"cached/internal/test/e2e"
	"cached/internal/test/rig"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	// The caps on a daemon, over its whole life. The first can be raised by a test
	// whose input is itself large.
	usualMemory = 128 * mib
	maxCPU      = 20 * time.Second

	storeSize = 32 * mib

	// originAddress stands for the origin's in a daemon's arguments.
	originAddress = "ORIGIN"

	// patience bounds every wait, on a machine that may be badly overloaded.
	patience = 3 * time.Minute
)

func TestMain(m *testing.M) {
	if err := os.Chdir("../../.."); err != nil {
		panic(err)
	}
	m.Run()
}

// A site is a daemon with an origin behind it, for the length of one test.
type site struct {
	*testing.T
	daemon    *e2e.Daemon
	origin    *origin
	admin     *adminConn
	dir       string
	maxMemory int

	loaded int     // VCLs, for their names
	held   []*conn // connections that a probe keeps open from one try to the next
}

// newSite starts a daemon. When the test ends, it must still serve, and must have
// kept under its caps.
func newSite(t *testing.T, args ...string) *site {
	s := &site{T: t, dir: t.TempDir(), maxMemory: usualMemory}
	s.origin = newOrigin(s)
	boot := s.write("boot.vcl", s.preamble())
	all := []string{"-f", boot}
	if len(args) == 0 || args[0] != "-s" {
		all = append(all, "-s", fmt.Sprint("malloc,", storeSize))
	}
	for _, arg := range args {
		all = append(all, strings.ReplaceAll(arg, originAddress, s.origin.Addr().String()))
	}
	var err error
	s.daemon, err = e2e.StartDaemon(t, rig.Shipped.Dir(t), s.dir, nil, all...)
	s.must(err)
	t.Cleanup(func() { s.must(s.daemon.Stop()) })
	s.admin = s.logIn()
	t.Cleanup(s.checkHealth)
	return s
}

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// accepted fails the test if there is a refusal.
func (s *site) accepted(refusal string) {
	s.Helper()
	if refusal != "" {
		s.Fatalf("refused: %.500s", refusal)
	}
}

func (s *site) checkHealth() {
	if s.Failed() {
		return
	}
	s.do("param.reset sess_max")
	s.do("vcl.use boot")
	if r := s.get(s.origin.add(page("alive"))); r.body != "alive" {
		s.Errorf("the daemon no longer serves: %+v", r)
	}
	memory, cpu := s.peakMemory(), s.cpu()
	s.Logf("%d MiB, %v of CPU", memory/mib, cpu.Round(time.Millisecond))
	if memory > s.maxMemory || cpu > maxCPU {
		s.Errorf("the caps are %d MiB and %v", s.maxMemory/mib, maxCPU)
	}
}

func (s *site) peakMemory() int {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.daemon.Pid()))
	s.must(err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var size int
	_, err = fmt.Sscan(rest, &size)
	s.must(err)
	return size * kib
}

// cpu returns the time that the daemon's threads have run for.
func (s *site) cpu() time.Duration {
	// This is the clock that clock_getcpuclockid(3) returns.
	const scheduled = 2
	var used unix.Timespec
	s.must(unix.ClockGettime(^int32(s.daemon.Pid())<<3|scheduled, &used))
	return time.Duration(used.Nano())
}

func (s *site) counter(name string) int {
	value, err := s.daemon.Counter(name)
	s.must(err)
	return int(value)
}

// logged reports whether text is in the shared memory that log readers follow.
func (s *site) logged(text string) (found bool) {
	s.must(filepath.WalkDir(s.daemon.WorkDir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.HasPrefix(entry.Name(), "_.Log") {
			records, _ := os.ReadFile(path)
			found = found || bytes.Contains(records, []byte(text))
		}
		return nil
	}))
	return found
}

func (s *site) awaitLog(text string) {
	s.Helper()
	s.must(e2e.Eventually(func() error {
		if !s.logged(text) {
			return fmt.Errorf("%q is not in the log", text)
		}
		return nil
	}))
}

// write makes a file and returns its path.
func (s *site) write(name, text string) string {
	path := filepath.Join(s.dir, name)
	s.must(os.WriteFile(path, []byte(text), 0o600))
	return path
}

// preamble is a whole VCL, and the start of most others.
func (s *site) preamble() string {
	return fmt.Sprintf("vcl 4.1; import std; backend default { .host = %q; }\n", s.origin.Addr())
}

func (s *site) latestVCL() string { return fmt.Sprint("v", s.loaded) }

// loadFile loads a whole VCL, and returns the reply.
func (s *site) loadFile(source string) reply {
	s.loaded++
	return s.admin.ask("vcl.load " + s.latestVCL() + " " + s.write("main.vcl", source))
}

// load loads the preamble followed by source, and returns the refusal, if any.
func (s *site) load(source string) string { return s.loadFile(s.preamble() + source).refusal() }

// use makes source, after the preamble, the active VCL.
func (s *site) use(source string) {
	s.Helper()
	s.accepted(s.load(source))
	s.do("vcl.use " + s.latestVCL())
}

// do runs an admin command that must succeed.
func (s *site) do(command string) string {
	s.Helper()
	r := s.admin.ask(command)
	s.accepted(r.refusal())
	return r.Body
}

// fill returns before and after with as many letters between them as make size bytes.
func fill(size int, before, after string) string {
	return before + strings.Repeat("a", size-len(before)-len(after)) + after
}

// numbered repeats text n times, with # standing for the count from 0.
func numbered(n int, text string) string {
	var b strings.Builder
	for i := range n {
		b.WriteString(strings.ReplaceAll(text, "#", fmt.Sprint(i)))
	}
	return b.String()
}
