//go:build linux

package containers

import (
	"cmp"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"cached/internal/test/rig"
)

// A spec is what "docker run" is told. The rest comes from the image.
type spec struct {
	entrypoint, args []string
	env              []string
	user             string // UID:GID
	readOnly         bool
	mounts           []mount
	hosts            []string // names for 127.0.0.1
}

type mount struct {
	source   string // "" for a tmpfs
	target   string
	readOnly bool
}

// A container is a process whose root is a copy of the image.
type container struct {
	rig.Process
	t     *testing.T
	image *image
	root  string
	enter []string // runs a command in it
}

// create prepares a container, and does not start it.
func create(t *testing.T, s spec) *container {
	t.Helper()
	needIsolation(t)
	m, err := builtImage()
	must(t, err)
	dir, err := os.MkdirTemp(scratch, "container")
	must(t, err)
	c := &container{t: t, image: m, root: filepath.Join(dir, "root")}
	_, err = output(nil, "cp", "--archive", "--link", m.root, c.root)
	must(t, err)
	must(t, unix.Mount(c.root, c.root, "", unix.MS_BIND, ""))
	c.setHosts(s.hosts...)
	for _, m := range append([]mount{{source: "/proc", target: "/proc"}, {source: "/dev/null", target: "/dev/null"}}, s.mounts...) {
		c.mount(m)
	}
	c.mountTmpfs("/dev/shm", "size=64m")
	if s.readOnly {
		c.makeReadOnly("/")
	}

	uid, gid, _ := strings.Cut(cmp.Or(s.user, m.user), ":")
	c.enter = []string{"unshare", "--root", c.root, "--wd", m.workDir, "--setuid", uid, "--setgid", gid, "--"}
	if s.entrypoint == nil {
		s.entrypoint = m.entrypoint
		if s.args == nil {
			s.args = m.cmd
		}
	}
	c.Command = slices.Concat(c.enter, s.entrypoint, s.args)
	c.Env, c.LogPath = slices.Concat(m.env, s.env), filepath.Join(dir, "log")
	return c
}

// setHosts makes names stand for 127.0.0.1. It works through a read-only root too.
func (c *container) setHosts(names ...string) {
	file := filepath.Join(filepath.Dir(c.root), "hosts")
	_, missing := os.Stat(file)
	must(c.t, writeFile(file, "127.0.0.1 localhost "+strings.Join(names, " ")+"\n"))
	if missing != nil {
		c.mount(mount{source: file, target: "/etc/hosts"})
	}
}

func (c *container) mount(m mount) {
	if m.source == "" {
		c.mountTmpfs(m.target, "")
		return
	}
	source, err := os.Stat(m.source)
	must(c.t, err)
	if _, missing := os.Stat(c.root + m.target); source.IsDir() {
		must(c.t, os.MkdirAll(c.root+m.target, 0o755))
	} else if missing != nil {
		must(c.t, writeFile(c.root+m.target, ""))
	}
	must(c.t, unix.Mount(m.source, c.root+m.target, "", unix.MS_BIND, ""))
	if m.readOnly {
		c.makeReadOnly(m.target)
	}
}

func (c *container) mountTmpfs(target, options string) {
	must(c.t, os.MkdirAll(c.root+target, 0o755))
	must(c.t, unix.Mount("tmpfs", c.root+target, "tmpfs", unix.MS_NOEXEC, options))
}

func (c *container) makeReadOnly(target string) {
	must(c.t, unix.Mount("", c.root+target, "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY, ""))
}

// serve starts the container, and waits until a request gets the text with status 200.
func (c *container) serve(r request, text string) *container {
	c.t.Helper()
	must(c.t, c.Start())
	c.EndWith(c.t, "the container")
	c.await(r, http.StatusOK, text)
	return c
}

func (c *container) await(r request, status int, text string) {
	c.t.Helper()
	must(c.t, c.Await(c.t.Context(), func() error { return r.answers(status, text) }))
}

// run runs the container to its end.
func (c *container) run() (string, error) { return output(c.Env, c.Command...) }

// exec is "docker exec".
func (c *container) exec(command ...string) (string, error) {
	return output(c.Env, slices.Concat(c.enter, command)...)
}

// expect runs a command in the container, which must succeed and print the text.
func (c *container) expect(text string, command ...string) {
	c.t.Helper()
	if got, err := c.exec(command...); err != nil || !strings.Contains(got, text) {
		c.t.Fatalf("%q: got %q and %v, want %q", command, got, err, text)
	}
}

// fileMount returns a read-only mount of a file with the text.
func fileMount(t *testing.T, target, text string) mount {
	source := filepath.Join(t.TempDir(), "file")
	must(t, writeFile(source, text))
	return mount{source, target, true}
}

// saying returns a VCL that answers every request with the text.
func saying(text string) string {
	return `vcl 4.1;
backend default none;
sub vcl_recv { return (synth(200)); }
sub vcl_synth { set resp.body = {"` + text + `"}; return (deliver); }
`
}
