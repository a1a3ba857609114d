package main

import (
	"cmp"
	"context"
	"embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"cached/internal/test/rig"
	"cached/proto"
)

//go:embed vcl
var vclFiles embed.FS

// server is a running product.
type server struct {
	*rig.Daemon
	product product
	dir     string
	admin   rig.Admin
	// tlsAddress is empty unless the setup has tls.
	tlsAddress string
}

// setup is how to start a server. The zero value is a large cache with the built-in VCL.
type setup struct {
	vcl    string // a file in vcl/
	size   string
	params []string
	// disk is the size of cached's disk store, if it is to have one.
	disk string
	// flags are further flags of cached.
	flags []string
	cores string
	// tls adds a listener for HTTP/2 over TLS to cached or nginx.
	tls bool
	// bareURL is what the bare server answers with.
	bareURL string
}

// startAll starts a server of each product.
func (b *bench) startAll(products []product, how setup) (servers []*server) {
	for _, p := range products {
		servers = append(servers, b.start(p, how))
	}
	return servers
}

// start returns a server that answers. The caller must stop it.
func (b *bench) start(p product, how setup) *server {
	s := &server{product: p, dir: must(os.MkdirTemp(scratch, ""))}
	flags := []string{"-F", "-f", b.writeVCL(s.dir, how.vcl), "-s", "malloc," + cmp.Or(how.size, "8g"), "-p", "timeout_idle=600"}
	for _, param := range how.params {
		flags = append(flags, "-p", param)
	}
	if how.disk != "" {
		flags = append(flags, "-s", "disk,"+s.storeDir()+","+how.disk)
	}
	var nginxTLS string
	if how.tls {
		check(rig.FreeAddresses(&s.tlsAddress))
		certificate, key := s.makeCertificate()
		flags = append(flags, "-a", s.tlsAddress+",https", "--tls-cert", certificate, "--tls-key", key)
		nginxTLS = fmt.Sprintf("listen %s ssl http2; ssl_protocols TLSv1.3; ssl_certificate %s; ssl_certificate_key %s;", s.tlsAddress, certificate, key)
	}
	s.Daemon = must(rig.NewDaemon(cmp.Or(p.path, b.cached), s.dir, append(flags, how.flags...)...))
	switch p.kind {
	case kindBare:
		s.Command = []string{must(os.Executable()), bareCommand, s.Address, how.bareURL}
	case kindNginx:
		s.Command = b.nginxCommand(s, nginxTLS)
	case kindVarnish:
		s.Command = s.Command[:slices.Index(s.Command, "--metrics")]
	}
	s.Command = pinned(cmp.Or(how.cores, serverCore), s.Command)
	s.launch()
	s.connect()
	return s
}

func (s *server) storeDir() string { return filepath.Join(s.dir, "store") }

// writeVCL writes a file from vcl/, or none, behind the origin's declaration.
func (b *bench) writeVCL(dir, name string) string {
	text := fmt.Appendf(nil, "vcl 4.1;\nbackend default { .host = %q; }\n", b.origin.address)
	if name != "" {
		text = append(text, must(vclFiles.ReadFile("vcl/"+name))...)
	}
	path := filepath.Join(dir, "bench.vcl")
	check(os.WriteFile(path, text, 0o644))
	return path
}

const nginxConfig = `daemon off;
worker_processes 1;
pid nginx.pid;
events { worker_connections 4096; }
http {
	access_log off;
	sendfile on;
	keepalive_requests 100000000;
	open_file_cache max=1000;
	proxy_temp_path temp;
	proxy_cache_path cache levels=1:2 keys_zone=bench:128m inactive=1d use_temp_path=off;
	upstream origin { server %s; keepalive 128; keepalive_requests 100000000; }
	server {
		listen %s;
		%s
		proxy_http_version 1.1;
		proxy_set_header Connection "";
		location / { proxy_pass http://origin; proxy_cache bench; }
		location /pass/ { proxy_pass http://origin; }
	}
}
`

func (b *bench) nginxCommand(s *server, tls string) []string {
	path := filepath.Join(s.dir, "nginx.conf")
	check(os.Chmod(s.dir, 0o755))
	check(os.WriteFile(path, fmt.Appendf(nil, nginxConfig, b.origin.address, s.Address, tls), 0o644))
	return []string{"nginx", "-p", s.dir, "-c", path, "-e", "stderr"}
}

// launch starts the process, and returns once it answers a request.
func (s *server) launch() {
	check(s.Start())
	check(s.Await(context.Background(), func() error {
		_, err := rig.Get(nil, "http://"+s.Address+objectURL("plain", 1, 0))
		return err
	}))
}

// connect waits until a daemon is ready, and logs in.
func (s *server) connect() {
	if s.product.kind == kindCached {
		check(s.AwaitReady(context.Background()))
	}
	if s.product.isDaemon() {
		s.admin = must(s.DialAdmin(context.Background()))
	}
}

// poll asks until something is done. It pauses evenly, because some waits are measured.
func poll(what string, pause time.Duration, done func() bool) {
	for began := time.Now(); !done(); time.Sleep(pause) {
		if time.Since(began) > rig.Patience {
			fail(fmt.Errorf("gave up waiting for %s", what))
		}
	}
}

// stop kills the servers, because Varnish's worker would first let its lurker finish.
func stop(servers ...*server) {
	for _, s := range servers {
		if s.admin.Client != nil {
			s.admin.Close()
		}
		check(s.Alive())
		killFamily(s.Pid())
		s.Kill()
		os.RemoveAll(s.dir)
	}
}

// command runs an admin command that must succeed. Words are sent bare, since
// Varnish 7.1 refuses two quoted words in a row.
func (s *server) command(words ...string) {
	reply := must(s.admin.Send(context.Background(), strings.ReplaceAll(strings.Join(words, " "), `\`, `\\`)))
	if reply.Status != proto.StatusOK {
		fail(fmt.Errorf("%s: %s: %d %s", s.product, words[0], reply.Status, reply.Body))
	}
}

// counter reads a counter. A name without a dot is one of MAIN.
func (s *server) counter(name string) float64 {
	if s.product.kind == kindCached {
		return must(s.admin.Counter(context.Background(), name))
	}
	varnishstat := filepath.Join(s.product.path, "../../bin/varnishstat") // Another version's cannot read the files.
	out, err := exec.Command(varnishstat, "-n", s.WorkDir, "-1", "-f", "MAIN."+name).Output()
	words := strings.Fields(string(out))
	if err != nil || len(words) < 2 {
		fail(fmt.Errorf("varnishstat has no %s: %w", name, err))
	}
	return must(strconv.ParseFloat(words[1], 64))
}

// moreAdmins returns a copy of each daemon that has an admin connection of its
// own, so that commands can be under way side by side.
func moreAdmins(servers []*server) (copies []*server) {
	for _, s := range servers {
		other := *s
		other.admin = must(s.DialAdmin(context.Background()))
		copies = append(copies, &other)
	}
	return copies
}

func closeAdmins(servers []*server) {
	for _, s := range servers {
		s.admin.Close()
	}
}

const (
	serverCore = "0"
	loadCore   = "1"
	bothCores  = serverCore + "," + loadCore
)

func pinned(cores string, command []string) []string {
	return append([]string{"taskset", "-c", cores}, command...)
}

// pinSelf confines this process, and so its children, to one core.
func pinSelf(core string) {
	out, err := exec.Command("taskset", "-a", "-p", "-c", core, strconv.Itoa(os.Getpid())).CombinedOutput()
	if err != nil {
		fail(fmt.Errorf("pinning to core %s: %w: %s", core, err, out))
	}
}

// family returns a process and its children, where Varnish and nginx do their work.
func family(pid int) []int {
	pids := []int{pid}
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	for _, list := range lists {
		text, _ := os.ReadFile(list) // a thread may have ended
		for word := range strings.FieldsSeq(string(text)) {
			if child, err := strconv.Atoi(word); err == nil {
				pids = append(pids, child)
			}
		}
	}
	return pids
}

func killFamily(parent int) {
	for _, pid := range family(parent) {
		_ = unix.Kill(pid, unix.SIGKILL) // it may be gone already
	}
}

// cpu returns the user and system time that the server has used.
func (s *server) cpu() time.Duration {
	var total time.Duration
	for _, pid := range family(s.Pid()) {
		// This is how Linux names the clock of clock_getcpuclockid(3).
		clock := int32(^pid<<3 | 2)
		var used unix.Timespec
		if unix.ClockGettime(clock, &used) == nil {
			total += time.Duration(used.Nano())
		}
	}
	return total
}

// cpuOf returns the CPU time that the server uses while do runs.
func (s *server) cpuOf(do func()) time.Duration {
	before := s.cpu()
	do()
	return s.cpu() - before
}

// awaitIdle returns once the server has done what a fill leaves for later:
// writing to disk, collecting garbage and giving memory back.
func (s *server) awaitIdle(quiet time.Duration) {
	poll("the server to be idle", 0, func() bool {
		return s.cpuOf(func() { time.Sleep(quiet) }) < quiet/50
	})
}

// resident returns the server's anonymous resident memory in bytes, which
// leaves out program text and the shared-memory log.
func (s *server) resident() float64 {
	var total float64
	for _, pid := range family(s.Pid()) {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // a child may have ended
		if _, rest, ok := strings.Cut(string(status), "RssAnon:"); ok {
			kib, _ := strconv.ParseFloat(strings.Fields(rest)[0], 64)
			total += kib * 1024
		}
	}
	return total
}
