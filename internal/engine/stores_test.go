package engine

import (
	"fmt"
	"strings"
	"testing"

	"cached/internal/disk"
)

func TestDiskStoresAreLimited(t *testing.T) {
	var args []string
	for i := range disk.MaxStores + 1 {
		args = append(args, fmt.Sprintf("disk,/%d,1g", i))
	}
	_, within := ParseStores(args[1:], 7)
	if _, beyond := ParseStores(args, 7); within != nil || !strings.Contains(fmt.Sprint(beyond), "only 64 disk stores") {
		t.Errorf("got %v and %v", within, beyond)
	}
}

func TestParseStores(t *testing.T) {
	for args, want := range map[string]string{
		"":                                    "[{s0 malloc 7 } {Transient malloc 0 }]",
		"Transient=malloc,1m":                 "[{s0 malloc 7 } {Transient malloc 1048576 }]",
		"Transient=default my-1=default,2M":   "[{my-1 malloc 2097152 } {Transient malloc 0 }]",
		"malloc x=malloc, file,/f,1G,8k":      "[{s0 malloc 0 } {x malloc 0 } {s1 file 1073741824 } {Transient malloc 0 }]",
		"file,/a=b,50%":                       "[{s0 file 7 } {Transient malloc 0 }]",
		"disk,/d,4m":                          "[{s0 malloc 7 } {disk disk 4194304 /d} {Transient malloc 0 }]",
		"s0=disk,/d/,4m":                      "[{s1 malloc 7 } {s0 disk 4194304 /d} {Transient malloc 0 }]",
		"disk,/d,4m malloc":                   "[{s0 malloc 0 } {disk disk 4194304 /d} {Transient malloc 0 }]",
		"debug,lessspace":                     "[{s0 malloc 0 } {Transient malloc 0 }]",
		"disk,/d":                             "give a directory and a size",
		"disk,,1g":                            "give a directory and a size",
		"disk,/d,1m":                          "The least is 4M",
		"disk,/d,4m b=disk,/dd,4m disk,/e,4m": "{disk disk 4194304 /d} {b disk 4194304 /dd} {disk2 disk 4194304 /e}",
		"disk,/d,1g disk,/d/e,1g":             "a directory of its own",
		"disk,/d,1g disk,/d/,1g":              "a directory of its own",
		"Transient=disk,/d,1g":                "must be in memory",
		"malloc,256":                          "too small, did you forget",
		"malloc,1x":                           "Unknown BYTES unit",
		"malloc,1m,2":                         "too many arguments",
		"file":                                "path is mandatory",
		"persistent,/f,1m":                    "Unknown storage method",
		"1a=malloc":                           "invalid name",
		"malloc s0=malloc":                    "'s0' is already defined",
		"Transient=malloc Transient=default,": "'Transient' is already defined",
	} {
		stores, err := ParseStores(strings.Fields(args), 7)
		if got := fmt.Sprint(stores, err); !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", args, got, want)
		}
	}
}
