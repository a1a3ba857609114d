package engine

import (
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"cached/internal/param"
	"cached/internal/wire/endpoint"
)

// FuzzArguments covers what flags hold: stores, sizes and addresses. Whatever is
// accepted must be usable, and mean the same once written in its plainest form.
func FuzzArguments(f *testing.F) {
	for _, arg := range []string{
		"malloc,1.5G", "a=file,/tmp/a,50%\nTransient=default,2m", "disk,/tmp/a,1G\nmalloc", "0.25 kB", "[::1]:80", "::1", "example.test http", ":80",
	} {
		f.Add(arg)
	}
	f.Fuzz(func(t *testing.T, arg string) {
		if stores, err := ParseStores(strings.Split(arg, "\n"), minStoreSize); err == nil {
			checkStores(t, stores)
		}
		if size, err := param.ParseBytes(arg); err == nil {
			if again, err := param.ParseBytes(param.FormatBytes(size)); size < 0 || again != size || err != nil {
				t.Errorf("%d is written %s, which is %d: %v", size, param.FormatBytes(size), again, err)
			}
		}
		if e, err := endpoint.Parse(arg, 80); err == nil && !strings.ContainsAny(e.Host, "[] ") {
			plain := net.JoinHostPort(e.Host, strconv.Itoa(int(e.Port)))
			if again, err := endpoint.Parse(plain, 0); again != e || err != nil {
				t.Errorf("%+v is written %q, which is %+v: %v", e, plain, again, err)
			}
		}
	})
}

func checkStores(t *testing.T, stores []Store) {
	names := map[string]bool{}
	for _, s := range stores {
		if names[s.Name] || !storeName.MatchString(s.Name) || s.Size != 0 && s.Size < minStoreSize {
			t.Errorf("%+v cannot be among %+v", s, stores)
		}
		names[s.Name] = true
	}
	if !names[transientName] || !slices.ContainsFunc(stores, func(s Store) bool { return !s.OnDisk() && s.Name != transientName }) {
		t.Errorf("a store is missing from %+v", stores)
	}
}
