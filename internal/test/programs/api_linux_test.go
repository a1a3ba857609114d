package programs_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"cached/internal/test/certtest"
	"cached/internal/test/rig"
	"cached/proto"
)

func TestCredentialsAndTLSOutlastRootAndUpgrades(t *testing.T) {
	t.Parallel()
	private, certificate := t.TempDir(), certtest.New(t, "localhost")
	write := func(name, text string) string {
		path := filepath.Join(private, name)
		check(t, errors.Join(os.WriteFile(path+".new", []byte(text), 0o600), os.Rename(path+".new", path)))
		return path
	}
	var api, admin string
	check(t, errors.Join(os.Chmod(private, 0o700), rig.FreeAddresses(&api, &admin)))
	deploy, leaver := write("deploy", "the-first-deploy-token\n"), write("leaver", "the-token-of-one-who-left\n")
	u := newUpgradable(t, "--api", api+",https", "-T", admin+",tls", "--tls-cert", write("site.pem", string(certificate.CertPEM)+string(certificate.KeyPEM)),
		"--credential", "deploy:invalidate:"+deploy, "--credential", "leaver:read:"+leaver)
	u.Command[slices.Index(u.Command, "-S")+1] = write("secret", "the-secret")
	if os.Geteuid() == 0 { // The user can reach the program, and nothing else.
		public, err := os.MkdirTemp("", "program")
		check(t, err)
		t.Cleanup(func() { os.RemoveAll(public) })
		check(t, errors.Join(os.Chmod(public, 0o755), exec.Command("cp", rig.Tested.Path(t, "cached"), public).Run()))
		u.Command[0], u.Env = filepath.Join(public, "cached"), append(os.Environ(), "STATE_DIRECTORY="+private)
		u.Command[slices.Index(u.Command, "-j")+1] = "unix,user=nobody"
	}
	check(t, u.Serve(t.Context()))

	config := &tls.Config{RootCAs: certificate.Roots, ServerName: "localhost"}
	logIn := func(address string, config *tls.Config, secret string) func(line, pattern string) {
		client, err := proto.DialTLS(t.Context(), address, config, func() ([]byte, error) { return []byte(secret), nil })
		check(t, err)
		t.Cleanup(func() { client.Close() })
		return func(line, pattern string) {
			t.Helper()
			reply, err := client.Send(t.Context(), line)
			if got := fmt.Sprint(int(reply.Status), " ", reply.Body); err != nil || !regexp.MustCompile("(?s)^"+pattern).MatchString(got) {
				t.Fatalf("%s: got %q (%v), want %s", line, got, err, pattern)
			}
		}
	}
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: config}}
	defer client.CloseIdleConnections()
	purge := func(token, path string) string {
		request, _ := http.NewRequest(http.MethodPost, "https://"+api+"/v1/invalidations", strings.NewReader(`{"urls": ["`+u.Address+path+`"]}`))
		request.Header.Set("Authorization", "Bearer "+token)
		response, err := client.Do(request)
		if err != nil {
			return err.Error()
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return fmt.Sprint(response.StatusCode, " ", string(body))
	}

	operator, left := logIn(admin, config, "the-secret"), logIn(u.AdminAddress, nil, "the-token-of-one-who-left\n")
	deployers := []func(string, string){logIn(admin, config, "the-first-deploy-token\n"), logIn(u.AdminAddress, nil, "the-first-deploy-token\n")}
	check(t, os.Remove(leaver))

	// No purge fails or is lost while the processes change.
	editing, stop := context.WithCancel(t.Context())
	var editor sync.WaitGroup
	editor.Go(func() {
		for editing.Err() == nil {
			before, _ := rig.Get(nil, "http://"+u.Address+"/edited")
			reply := purge("the-first-deploy-token", "/edited")
			if after, err := rig.Get(nil, "http://"+u.Address+"/edited"); !strings.HasPrefix(reply, "200 ") || err != nil || string(after) == string(before) {
				t.Errorf("the purge got %q, and the page went from %q to %q (%v)", reply, before, after, err)
				return
			}
		}
	})
	defer editor.Wait()
	defer stop()
	operator("upgrade", "200 ")
	operator("upgrade", "200 ")
	for _, ask := range deployers {
		ask("stop", "107 ")
		ask("ban req.url == /x", "200 ")
		operator("ban.log --kind ban 1", `200 .* deploy@127.0.0.1:\d+ `)
	}
	left("status", "500 .*replaced or removed")
	stop()
	editor.Wait()

	write("deploy", "the-second-deploy-token\n")
	for token, want := range map[string]string{"the-first-deploy-token": "401 ", "the-second-deploy-token": `200 {"objects":1,`} {
		if got := purge(token, "/edited"); !strings.HasPrefix(got, want) {
			t.Errorf("%s: %s", token, got)
		}
	}
	deployers[0]("ping", "500 ")

	ca := write("ca.pem", string(certificate.CertPEM))
	for flags, want := range map[string]string{
		"-T " + admin + " --tls-ca " + ca + " --tls-name localhost":              "Child in state running",
		"-T localhost" + admin[len("127.0.0.1"):] + " --tls-ca " + ca + " --all": "Child in state running",
		"-T " + admin + " --tls-ca " + ca:                                        "failed to verify certificate",
		"-T " + admin + " --tls-name localhost":                                  "unknown authority",
		"-T " + u.AdminAddress + " --tls":                                        "does not speak TLS",
	} {
		output, _ := exec.Command(rig.Tested.Path(t, "cacheadm"), strings.Fields(flags+" -t 60 -S "+deploy+" status")...).CombinedOutput()
		if !strings.Contains(string(output), want) {
			t.Errorf("cacheadm %s: %s", flags, output)
		}
	}
	check(t, u.Stop())
	if log := u.Log(); strings.Contains(log, "level=ERROR") || strings.Contains(log, "deploy-token") {
		t.Errorf("the log has an error or a token: %s", log)
	}
}

func TestAClientThatLeavesDuringAnUpgradeFailsNoOther(t *testing.T) {
	t.Parallel()
	const token, body = "the-token-of-the-deploy-job", `{"bans": ["req.url == /page"]}`
	file := filepath.Join(t.TempDir(), "token")
	var api string
	check(t, errors.Join(os.WriteFile(file, []byte(token), 0o600), rig.FreeAddresses(&api)))
	u := startUpgradable(t, "--api", api, "--credential", "deploy:invalidate:"+file)
	u.expect("/page", "/page 1")

	// Requests that wait for their bodies stay with the old process.
	begin := func() wire {
		w := dialWire(t, "tcp", api, fmt.Sprintf("POST /v1/invalidations HTTP/1.1\r\nHost: api\r\nAuthorization: Bearer %s\r\n"+
			"Expect: 100-continue\r\nContent-Length: %d\r\n\r\n", token, len(body)))
		w.receive()
		return w
	}
	leaver, stayer := begin(), begin()
	u.run("upgrade")
	successor := u.worker()
	check(t, syscall.Kill(successor, syscall.SIGSTOP))
	leaver.send(body)
	// If the old process gives up on its successor, it says so at once.
	check(t, errors.Join(leaver.Conn.(*net.TCPConn).CloseWrite(), leaver.SetReadDeadline(time.Now().Add(300*time.Millisecond))))
	_, _ = leaver.responses.Peek(1)
	check(t, syscall.Kill(successor, syscall.SIGCONT))

	stayer.send(body)
	_, content := stayer.receive()
	if reply, err := io.ReadAll(content); err != nil || !strings.HasPrefix(string(reply), `{"objects":`) {
		t.Errorf("the client that stayed got %s (%v)", reply, err)
	}
	u.expect("/page", "/page 2")
}
