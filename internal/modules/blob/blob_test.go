package blob_test

import (
	"strings"
	"testing"

	"cached/internal/test/vmodtest"
)

const failure = "fail: vmod blob error: "

func TestConversions(t *testing.T) {
	const illegal = failure + "cannot decode, illegal encoding beginning with "
	vmodtest.New(t, "blob").Expect("", map[string]string{
		`blob.transcode(HEX, BASE64, encoded = "fbFF")`:                  "+/8=",
		`blob.transcode(HEX, BASE64URL, encoded = "fbff")`:               "-_8=",
		`blob.transcode(HEX, BASE64URLNOPAD, encoded = "fbff")`:          "-_8",
		`blob.transcode(HEX, BASE64CF, encoded = "fbff")`:                "-~8_",
		`blob.transcode(HEX, HEX, UPPER, encoded = "abc")`:               "0ABC",
		`blob.transcode(HEX, HEX, length = 3, encoded = "abcdef")`:       "0abc",
		`blob.transcode(HEX, encoded = "610062")`:                        "a",
		`blob.transcode(BASE64, encoded = "YQ")`:                         "a",
		`blob.transcode(BASE64, BASE64, encoded = "YQ")`:                 "YQ",
		`blob.transcode(BASE64, length = 4, encoded = "YWJj!")`:          "abc",
		`blob.transcode(encoding = URL, encoded = "a-._~ /é")`:           "a-._~%20%2f%c3%a9",
		`blob.transcode(URL, encoded = "a+%2F%2f")`:                      "a+//",
		`blob.encode(HEX, blob = blob.decode(length = 1, encoded="ab"))`: "61",
		`blob.length(blob.decode(BASE64, encoded = req.http.none))`:      "0",

		`blob.transcode(BASE64, encoded = "YWJj" + req.method + "-")`: illegal + `"YWJj"`,
		`blob.transcode(BASE64, encoded = "YWJjZ")`:                   illegal + `"YWJjZ"`,
		`blob.transcode(BASE64, encoded = "YWJj=")`:                   illegal + `"YWJj="`,
		`blob.transcode(BASE64, encoded = "YQ==YQ==")`:                illegal + `"YQ==YQ=="`,
		`blob.transcode(BASE64URLNOPAD, encoded = "YQ==")`:            illegal + `"YQ=="`,
		`blob.transcode(HEX, length = 2, encoded = "61x")`:            illegal + `"61x"`,
		`blob.transcode(URL, encoded = "%2")`:                         illegal + `"%2"`,
		`blob.transcode(URL, encoded = "%2g")`:                        illegal + `"%2g"`,
		`blob.encode(BASE64, UPPER, :YQ==:)`:                          failure + "case UPPER is illegal with encoding BASE64",
	})
}

func TestObjects(t *testing.T) {
	x := vmodtest.New(t, "blob")
	x.Init = `new a = blob.blob(HEX, "0a" + "0b0c"); new b2 = blob.blob(BASE64, "CgsM"); new e = blob.blob(encoded = "");`
	x.Expect("", map[string]string{
		`a.encode(HEX) + a.encode(HEX, UPPER) + a.encode(HEX)`: "0a0b0c0A0B0C0a0b0c",
		`blob.equal(a.get(), b2.get())`:                        "true",
		`blob.same(a.get(), b2.get())`:                         "false",
		`blob.same(a.get(), blob.sub(a.get(), 3B))`:            "true",
		`blob.same(e.get(), blob.decode(encoded = ""))`:        "true",
		`blob.encode(HEX, blob = blob.sub(a.get(), 1B, 2B))`:   "0c",
		`blob.length(blob.sub(e.get(), 0B))`:                   failure + "blob is empty in blob.sub()",
		`blob.length(blob.sub(a.get(), 2B, 2B))`:               failure + "size 2 from offset 2 requires more bytes than blob length 3 in blob.sub()",
	})
	x.Init = `new bad = blob.blob(HEX, "x");`
	x.Expect("", map[string]string{`bad.encode()`: failure + `cannot create blob bad, illegal encoding beginning with "x"`})
}

func TestOverlongEncoding(t *testing.T) {
	x := vmodtest.New(t, "blob")
	x.Req.URL = strings.Repeat("/", 400<<10)
	x.Expect("", map[string]string{`blob.transcode(encoding = URL, encoded = req.url)`: failure + "cannot encode, out of space"})
}
