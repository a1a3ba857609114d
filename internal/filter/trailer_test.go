package filter

import (
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"fmt"
	"io"
	"strings"
	"testing"

	"cached/cache"
	"cached/internal/filter/esi"
)

// version1Objects are bodies as a disk store of format version 1 holds them.
// Stores outlast releases, so no row may ever change.
var version1Objects = []struct {
	name          string
	flags         uint8
	trailer, body string

	gzipped, recoded, markup bool
	PlainLength              int64
	delivered                string // with each include in brackets
}{{
	name: "plain", body: "text",
	PlainLength: -1, delivered: "text",
}, {
	name: "unpacked", flags: 2, body: "text",
	recoded: true, PlainLength: -1, delivered: "text",
}, {
	name: "gzip", flags: 1, trailer: unhex("10"), body: packedFragment,
	gzipped: true, PlainLength: 8, delivered: "fragment",
}, {
	name: "gzip fragment", flags: 3, trailer: unhex("10" + "010100080a0decabb4dd0c92e19a8f0b"), body: packedFragment,
	gzipped: true, recoded: true, PlainLength: 8, delivered: "fragment",
}, {
	name: "plain page", trailer: unhex("01" + "0201008f01020000022f610132010201056f74686572022f62013604"),
	body:   pageStart + `<esi:include src="/a"/><esi:remove>no</esi:remove>,<esi:include src="http://other/b" onerror="continue"/></p>`,
	markup: true, PlainLength: -1, delivered: pageStart + "[ /a false],[other /b true]</p>",
}, {
	name: "gzip page", flags: 3,
	trailer: unhex("f803" + "0301008f010a0db4ceddac05aab4a2fa0e020000022f610132013c06ee86ea860e80808004" +
		"0201056f74686572022f620136043b0985fbdbb704a086e2ed0e"),
	body: unhex("1f8b0800000000000003b229b04b4c1a3c10000000ffff001700e8ff3c6573693a696e636c756465207372633d222f61222f3e" +
		"001b00e4ff3c6573693a72656d6f76653e6e6f3c2f6573693a72656d6f76653e000100feff2c003600c9ff3c6573693a696e636c75646520" +
		"7372633d22687474703a2f2f6f746865722f6222206f6e6572726f723d22636f6e74696e7565222f3e000400fbff3c2f703e0300a04d403bfc000000"),
	gzipped: true, recoded: true, markup: true, PlainLength: 252, delivered: pageStart + "[ /a false],[other /b true]</p>",
}}

var (
	pageStart      = "<p>" + strings.Repeat("ab", 70)
	packedFragment = unhex("1f8b0800000000000003000800f7ff667261676d656e740300ec15adcb08000000")
)

func unhex(digits string) string {
	data, err := hex.DecodeString(digits)
	if err != nil {
		panic(err)
	}
	return string(data)
}

func TestObjectsOfVersion1StayReadable(t *testing.T) {
	objects := cache.New(cache.Config{})
	defer objects.Close()
	for _, want := range version1Objects {
		t.Run(want.name, func(t *testing.T) {
			fill := objects.Private()
			defer fill.Close()
			object, err := fill.Begin(&cache.Response{Flags: want.flags, Buffered: true})
			check(t, err)
			check(t, fill.Finish([]byte(want.trailer)))

			flags, got := FlagsOf(object), TrailerOf(object)
			if flags&Gzipped != 0 != want.gzipped || flags&Recoded != 0 != want.recoded ||
				got.PlainLength != want.PlainLength || got.Program.HasMarkup() != want.markup {
				t.Errorf("read as flags %b and %+v", flags, got)
			}
			if written := string(got.Encode()); written != want.trailer {
				t.Errorf("written as %x", written)
			}
			for _, packed := range []bool{false, true} {
				if text := runProgram(t, got.Program, want.body, want.gzipped, packed); text != want.delivered {
					t.Errorf("delivered as %q, with gzip %t", text, packed)
				}
			}
		})
	}
}

// runProgram returns the text that a client gets, after it has checked any checksum.
func runProgram(t *testing.T, program esi.Program, body string, gzipped, packed bool) string {
	var sent bytes.Buffer
	out := esi.NewOutput(&sent, packed)
	check(t, out.Run(program, pieces{strings.NewReader(body)}, gzipped, func(i esi.Include) error {
		return out.Fragment(pieces{strings.NewReader(fmt.Sprintf("[%s %s %t]", i.Host, i.URL, i.ContinueOnError))}, false)
	}))
	check(t, out.Close())
	if !packed {
		return sent.String()
	}
	plain, err := gzip.NewReader(&sent)
	check(t, err)
	text, err := io.ReadAll(plain)
	check(t, err)
	return string(text)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// pieces is a Body that yields what each read of a reader does.
type pieces struct{ io.Reader }

func (p pieces) Next() ([]byte, error) {
	buf := make([]byte, 1000)
	n, err := io.ReadAtLeast(p, buf, 1)
	return buf[:n], err
}
