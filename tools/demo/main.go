// Command demo puts cached in front of a small site, and shows a miss, a hit, a
// ban and a fresh page. On a terminal it then leaves you in cacheadm.
//
// It runs the cached and cacheadm that are in its own directory.
package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"

	"golang.org/x/term"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

// site numbers each page that it renders, so that a cached one is easy to tell.
func site() http.Handler {
	var rendered atomic.Int64
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		section, _, _ := strings.Cut(strings.TrimPrefix(r.URL.EscapedPath(), "/"), "/")
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Cache-Tags", "site,"+section)
		fmt.Fprintf(w, "%s, rendering number %d\n", r.URL.EscapedPath(), rendered.Add(1))
	})
}

type demo struct {
	bin, workDir, url string
}

func run() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	d := demo{bin: filepath.Dir(self)}
	if d.workDir, err = os.MkdirTemp("", "cached-demo"); err != nil {
		return err
	}
	defer os.RemoveAll(d.workDir)
	origin := httptest.NewServer(site())
	defer origin.Close()
	address, err := freeAddress()
	if err != nil {
		return err
	}
	d.url = "http://" + address

	backend := origin.Listener.Addr().String()
	fmt.Printf("$ cached -a %s -b %s\n", address, backend)
	daemon := exec.Command(filepath.Join(d.bin, "cached"), "-a", address, "-b", backend, "-n", d.workDir, "--log-level", "warn")
	daemon.Stderr = os.Stderr
	// Ctrl-C is for the shell, so the daemon is kept out of its way. We outlive that,
	// a closed terminal and a closed pipe, because only we can end the daemon.
	daemon.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	signal.Notify(make(chan os.Signal, 1), os.Interrupt, syscall.SIGHUP, syscall.SIGPIPE)
	if err := daemon.Start(); err != nil {
		return err
	}
	return errors.Join(d.show(), daemon.Process.Signal(syscall.SIGTERM), daemon.Wait())
}

func (d demo) show() error {
	// cacheadm waits for a daemon that is starting.
	if out, err := d.cacheadm("-t", "20", "status").CombinedOutput(); err != nil {
		return fmt.Errorf("cached did not start: %w: %s", err, out)
	}
	for _, want := range []string{"miss", "hit"} {
		if err := d.get("/products/1", want); err != nil {
			return err
		}
	}
	fmt.Println("\n$ cacheadm ban \"obj.status != 0\"")
	if out, err := d.cacheadm("ban", "obj.status != 0").CombinedOutput(); err != nil {
		return fmt.Errorf("ban: %w: %s", err, out)
	}
	if err := d.get("/products/1", "miss"); err != nil {
		return err
	}
	if !term.IsTerminal(int(os.Stdin.Fd())) || !term.IsTerminal(int(os.Stdout.Fd())) {
		return nil
	}
	fmt.Printf("\nThe site is at %s. Try:\n  ban.test req.url ~ ^/products\n  tag.purge products\n  ban.log\n\n", d.url)
	shell := d.cacheadm()
	shell.Stdin, shell.Stdout, shell.Stderr = os.Stdin, os.Stdout, os.Stderr
	return shell.Run()
}

func (d demo) cacheadm(args ...string) *exec.Cmd {
	return exec.Command(filepath.Join(d.bin, "cacheadm"), append([]string{"-n", d.workDir}, args...)...)
}

func (d demo) get(path, want string) error {
	fmt.Printf("\n$ curl %s%s\n", d.url, path)
	resp, err := http.Get(d.url + path)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return err
	}
	// A hit names two transactions: this one, and the fetch that stored the page.
	got := "miss"
	if strings.Contains(resp.Header.Get("X-Varnish"), " ") {
		got = "hit"
	}
	fmt.Printf("%-4s  %s", got, body)
	if got != want {
		return fmt.Errorf("that should have been a %s", want)
	}
	return nil
}

func freeAddress() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	defer l.Close()
	return l.Addr().String(), nil
}
