package programs_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"cached/internal/test/e2e"
	"cached/internal/test/rig"
)

func TestRunningOutOfDescriptors(t *testing.T) {
	t.Parallel()
	const limit = 64
	s := startSite(t, rig.Tested, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Connection", "close") // so that each fetch needs a descriptor
	}), "probe default { .interval = 20ms; .timeout = 1m; .window = 1; .threshold = 1; .initial = 1; }")
	open := dial(t, "tcp", s.Listeners["http"], "")
	responses := bufio.NewReader(open)
	status := func(url string) int {
		t.Helper()
		check(t, open.SetDeadline(time.Now().Add(e2e.Patience)))
		fmt.Fprintf(open, "GET %s HTTP/1.1\r\nHost: h\r\n\r\n", url)
		response, err := http.ReadResponse(responses, nil)
		check(t, err)
		defer response.Body.Close()
		_, err = io.Copy(io.Discard, response.Body)
		check(t, err)
		return response.StatusCode
	}
	if got := status("/cached"); got != http.StatusOK {
		t.Fatalf("the first request got %d", got)
	}

	start := time.Now()
	check(t, unix.Prlimit(s.Pid(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: limit}, nil))
	var crowd []net.Conn
	for range limit + 16 {
		crowd = append(crowd, dial(t, "tcp", s.Listeners["http"], ""))
	}
	s.awaitAbove(t, "VBE.boot.default.fail_other", 2)
	failures := s.awaitAbove(t, "sess_fail_emfile", 0)
	if most := uint64(time.Since(start)/(5*time.Millisecond)) + 1; failures > most {
		t.Errorf("accept failed %d times, where its shortest pause allows %d", failures, most)
	}
	if hit, miss := status("/cached"), status("/new"); hit != http.StatusOK || miss != http.StatusServiceUnavailable {
		t.Errorf("a hit got %d and a miss %d", hit, miss)
	}
	if list, err := s.Do("backend.list"); err != nil || strings.Contains(list, "sick") {
		t.Errorf("the backend was blamed: %s%v", list, err)
	}

	for _, conn := range crowd {
		conn.Close()
	}
	check(t, e2e.Eventually(func() error {
		response, err := s.request(http.MethodGet, "/new", nil)
		if err == nil {
			response.Body.Close()
		}
		return err
	}))
}
