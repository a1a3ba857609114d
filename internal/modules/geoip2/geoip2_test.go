package geoip2_test

import (
	"encoding/binary"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"cached/internal/observe/txlog"
	"cached/internal/test/vmodtest"
)

// The types of the MaxMind DB format.
const (
	typeString = 2 + iota
	typeDouble
	typeBytes
	typeUint16
	typeUint32
	typeMap
	typeInt32
	typeUint64
	_
	typeArray
	_
	_
	typeBool
)

// field encodes a value whose size is below 29.
func field(kind, size int, payload ...[]byte) []byte {
	head := []byte{byte(kind<<5 | size)}
	if kind > typeMap {
		head = []byte{byte(size), byte(kind - typeMap)}
	}
	return append(head, slices.Concat(payload...)...)
}

func text(s string) []byte              { return field(typeString, len(s), []byte(s)) }
func number(kind int, b ...byte) []byte { return field(kind, len(b), b) }
func object(pairs ...[]byte) []byte     { return field(typeMap, len(pairs)/2, pairs...) }
func array(elements ...[]byte) []byte   { return field(typeArray, len(elements), elements...) }

// database writes a database of IPv4 with one node, which has a record for 0.0.0.0/1 alone.
func database(t *testing.T) string {
	record := object(
		text("subdivisions"), array(object(text("iso_code"), text("ENG")), object(text("iso_code"), text("WBK"))),
		text("country"), object(text("names"), object(text("en"), text(`A "B"`)), text("iso_code"), text("GB")),
		text("latitude"), number(typeDouble, binary.BigEndian.AppendUint64(nil, math.Float64bits(51.75))...),
		text("asn"), number(typeUint32, 1, 0),
		text("offset"), number(typeInt32, 0xff, 0xff, 0xff, 0xfe),
		text("eu"), field(typeBool, 1),
		text("7"), number(typeBytes, 0x0a, 0xff),
	)
	metadata := object(
		text("binary_format_major_version"), number(typeUint16, 2), text("binary_format_minor_version"), number(typeUint16),
		text("build_epoch"), number(typeUint64, 1), text("database_type"), text("Test"), text("description"), object(),
		text("ip_version"), number(typeUint16, 4), text("languages"), array(),
		text("node_count"), number(typeUint32, 1), text("record_size"), number(typeUint16, 24),
	)
	name := filepath.Join(t.TempDir(), "test.mmdb")
	content := slices.Concat([]byte{0, 0, 17, 0, 0, 1}, make([]byte, 16), record, []byte("\xab\xcd\xefMaxMind.com"), metadata)
	if err := os.WriteFile(name, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

func open(t *testing.T, name string) *vmodtest.Transaction {
	x := vmodtest.New(t, "geoip2")
	x.Init = `new db = geoip2.geoip2("` + name + `");`
	return x
}

func TestLookup(t *testing.T) {
	results := map[string]string{
		`db.lookup("country/names/en", "127.0.0.1", json = true)`: `"A \"B\""`,
		`db.lookup("asn", "::ffff:127.0.0.1", json = true)`:       "256",
		`!db.lookup("asn", "192.0.2.1")`:                          "true",
		`!db.lookup("asn", "::1")`:                                "true",
	}
	for path, want := range map[string]string{
		"country/iso_code": "GB", "/country//iso_code": "GB", "subdivisions/0/iso_code": "ENG", "subdivisions/-1/iso_code": "WBK",
		"latitude": "51.750000", "offset": "-2", "eu": "true", "7": "0AFF",
	} {
		results[`db.lookup("`+path+`", "127.0.0.1")`] = want
	}
	for _, path := range []string{"", "country", "city/name", "subdivisions", "subdivisions/2/iso_code", "subdivisions/-3", "subdivisions/x", "asn/x"} {
		results[`!db.lookup("`+path+`", "127.0.0.1")`] = "true"
	}
	open(t, database(t)).Expect("", results)
}

func TestBadFiles(t *testing.T) {
	for name, want := range map[string]string{"missing": "no such file", ".": "not a regular file", "geoip2_test.go": "cannot use"} {
		if got := open(t, name).Run(""); !strings.Contains(got, want) {
			t.Errorf("%s: %q", name, got)
		}
	}
}

func TestAShortenedFileCostsOnlyTheLookups(t *testing.T) {
	name := database(t)
	x := open(t, name)
	program, err := x.Load(`set req.http.found = "[" + db.lookup("asn", "127.0.0.1") + "]";`)
	if err != nil {
		t.Fatal(err)
	}
	if err := os.Truncate(name, 0); err != nil {
		t.Fatal(err)
	}
	program.Call(x.Sub, &x.Context)
	if got, errors := x.Req.Header.Value("found"), x.Logged(txlog.VCLError); got != "[]" || len(errors) != 1 {
		t.Errorf("found %s, and logged %q", got, errors)
	}
}
