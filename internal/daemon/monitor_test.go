package daemon

import (
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"
)

func TestMetricsPortLimitsItsConnections(t *testing.T) {
	s := newSite(t, testConfig(t))
	var conns []net.Conn
	for range maxScrapeConns + 1 {
		conn, err := net.Dial("tcp", s.metricsListener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		if err := conn.SetDeadline(time.Now().Add(scrapeTimeout / 2)); err != nil {
			t.Fatal(err)
		}
		conns = append(conns, conn)
	}
	if _, err := conns[maxScrapeConns].Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("past the limit: %v, want the connection closed", err)
	}
	last := conns[maxScrapeConns-1]
	_, err := io.WriteString(last, "GET /healthz HTTP/1.0\r\n\r\n")
	if reply, _ := io.ReadAll(last); !strings.HasPrefix(string(reply), "HTTP/1.0 200") {
		t.Errorf("at the limit: %q, %v", reply, err)
	}
	s.awaitRoute("/healthz", "200") // That made room.
}
