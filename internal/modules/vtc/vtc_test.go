package vtc_test

import (
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"cached/internal/test/vmodtest"
)

func TestValues(t *testing.T) {
	vmodtest.New(t, "vtc; import blob").Expect("", map[string]string{
		`(!vtc.no_backend())`: "true",

		`(blob.encode(URL, blob = vtc.proxy_header(v1, "192.0.2.1:1", "192.0.2.2:2")) ~ "^PROXY%20TCP4%20192.0.2.1%20192.0.2.2%201%202%0d%0a$")`: "true",
		`blob.encode(HEX, blob = vtc.proxy_header(v2, "192.0.2.1:1", "192.0.2.2:2", "a"))`:                                                       "0d0a0d0a000d0a515549540a21110010c0000201c00002020001000202000161",
		`vtc.proxy_header(v2, vtc.no_ip(), "192.0.2.2")`:                                                                                         "fail: vtc.proxy_header(): the addresses must be set, and of one family",
	})
}

func TestSleep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		vmodtest.New(t, "vtc").Run("vtc.sleep(3s); vtc.sleep(-1s); vtc.sleep(1y);")
		if took := time.Since(start); took != time.Hour+3*time.Second {
			t.Errorf("slept for %v", took)
		}
	})
}

func TestBarrier(t *testing.T) {
	barrier, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer barrier.Close()
	go func() { // It opens only once.
		if conn, err := barrier.Accept(); err == nil {
			conn.Close()
		}
	}()
	x, address := vmodtest.New(t, "vtc"), strings.Replace(barrier.Addr().String(), ":", " ", 1)
	if failure := x.Run(`vtc.barrier_sync("` + address + `");`); failure != "" {
		t.Error(failure)
	}
	if failure := x.Run(`vtc.barrier_sync("` + address + `", 10ms);`); !strings.Contains(failure, "timeout") {
		t.Errorf("got the failure %q", failure)
	}
}
