package listen

import (
	"fmt"
	"os"
	"runtime"
	"testing"
)

func TestPortRangeHasEveryPort(t *testing.T) {
	for arg, want := range map[string]string{
		"127.0.0.1:8080-8082":   "[127.0.0.1:8080 127.0.0.1:8081 127.0.0.1:8082]",
		"[::1]:65534-65535,TLS": "[[::1]:65534 [::1]:65535]",
		"127.0.0.1 81-81":       "[127.0.0.1:81]",
	} {
		if got := fmt.Sprint(must(must(ParseSpec(arg)).resolve(nil))); got != want {
			t.Errorf("%s is %s, want %s", arg, got, want)
		}
	}
}

func TestAbstractSocketOutlastsAPause(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has abstract sockets")
	}
	name := fmt.Sprint("@cached/test/", os.Getpid())
	l := open(t, Options{}, name)
	check(t, l.Pause())
	check(t, l.Resume())
	if _, server := connect(t, l); server.LocalAddr().String() != name {
		t.Errorf("the socket is %s", server.LocalAddr())
	}
}
