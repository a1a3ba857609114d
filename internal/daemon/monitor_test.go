package daemon

import (
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"cached/internal/listen"
)

func TestMetricsPortLimitsItsConnections(t *testing.T) {
	s := newSite(t, testConfig(t))
	var conns []net.Conn
	for range maxScrapeConns + 1 {
		conn, err := net.Dial("tcp", s.sockets.Listeners(listen.Metrics)[0].Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		if err := conn.SetDeadline(time.Now().Add(scrapeTimeout / 2)); err != nil {
			t.Fatal(err)
		}
		conns = append(conns, conn)
	}
	if _, err := conns[0].Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the oldest connection: %v, want it closed", err)
	}
	for _, i := range []int{1, maxScrapeConns} {
		_, err := io.WriteString(conns[i], "GET /healthz HTTP/1.0\r\n\r\n")
		if reply, _ := io.ReadAll(conns[i]); !strings.HasPrefix(string(reply), "HTTP/1.0 200") {
			t.Errorf("connection %d: %q, %v", i, reply, err)
		}
	}
}
