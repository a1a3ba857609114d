package programs_test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"cached/internal/test/e2e"
	"cached/internal/test/rig"
	"cached/internal/test/watch"
)

// A pair is two daemons that one cacheadm talks to.
type pair [2]*site

func startPair(t *testing.T) pair {
	t.Helper()
	origin := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
	return pair{
		startSite(t, rig.Tested, origin, "", "-S", "none", "-i", "first"),
		startSite(t, rig.Tested, origin, "", "-S", "none", "-i", "second"),
	}
}

func (p pair) cacheadm(t *testing.T, words ...string) *exec.Cmd {
	t.Helper()
	args := append([]string{"-t", "60", "-T", p[0].AdminAddress, "-T", p[1].AdminAddress}, words...)
	return exec.CommandContext(t.Context(), rig.Tested.Path(t, "cacheadm"), args...)
}

// visit requests a page, and waits until the log has it.
func (s *site) visit(url string) error {
	response, err := s.request(http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	response.Body.Close()
	return e2e.Eventually(func() error {
		log, err := s.Do("log", "-d", "-i", "ReqURL")
		if err == nil && !strings.Contains(log, url) {
			return errors.New(url + " is not in the log")
		}
		return err
	})
}

func TestLogMergesTheNodes(t *testing.T) {
	t.Parallel()
	nodes, urls := startPair(t), []string{"/a", "/b", "/c", "/d"}
	for i, url := range urls {
		check(t, nodes[i%2].visit(url))
	}
	out, err := nodes.cacheadm(t, "log", "-d", "-i", "ReqURL").CombinedOutput()
	check(t, err)
	var want []string
	for i, url := range urls {
		want = append(want, nodes[i%2].AdminAddress+" -   ReqURL         "+url)
	}
	if got := regexp.MustCompile(`.*ReqURL.*`).FindAllString(string(out), -1); !slices.Equal(got, want) {
		t.Errorf("the log has %v, want %v:\n%s", got, want, out)
	}
}

func TestLogFollowsEveryNode(t *testing.T) {
	t.Parallel()
	nodes := startPair(t)
	var out watch.Transcript
	follower := nodes.cacheadm(t, "log", "-i", "ReqURL")
	follower.Stdout = &out
	check(t, follower.Start())
	for i, node := range nodes {
		url := fmt.Sprint("/node", i)
		check(t, e2e.Eventually(func() error {
			if err := node.visit(url); err != nil || strings.Contains(out.String(), url) {
				return err
			}
			return fmt.Errorf("%s is not among:\n%s", url, out.String())
		}))
	}
	check(t, follower.Process.Signal(os.Interrupt))
	check(t, follower.Wait())
}

func TestDeploySwitchesEveryNodeOrNone(t *testing.T) {
	t.Parallel()
	nodes, file := startPair(t), filepath.Join(t.TempDir(), "next.vcl")
	deploy := func(failsOn string, wantDeployed bool) {
		t.Helper()
		vcl := fmt.Sprintf("vcl 4.1; backend default none; sub vcl_init { if (server.identity == %q) { return (fail); } }", failsOn)
		check(t, os.WriteFile(file, []byte(vcl), 0o600))
		out, err := nodes.cacheadm(t, "vcl.deploy", file).CombinedOutput()
		if (err == nil) != wantDeployed {
			t.Fatalf("cacheadm ended with %v:\n%s", err, out)
		}
		for _, node := range nodes {
			active, err := node.Do("vcl.show")
			check(t, err)
			if strings.Contains(active, vcl) != wantDeployed {
				t.Errorf("after a deployment that fails on %s, %s runs:\n%s", failsOn, node.AdminAddress, active)
			}
		}
	}
	deploy("second", false)
	deploy("neither", true)
}
