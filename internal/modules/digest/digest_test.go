package digest_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"cached/internal/observe/txlog"
	"cached/internal/test/vmodtest"
)

func TestHashes(t *testing.T) {
	long := strings.Repeat("x", 1500)
	vmodtest.New(t, "digest").Expect("", map[string]string{
		`digest.hash_md4("abc")`:                                 "a448017aaf21d8525fc10ae87aa6729d",
		`digest.hash_md5(req.http.missing)`:                      "d41d8cd98f00b204e9800998ecf8427e",
		`digest.hash_ripemd160("abc")`:                           "8eb208f7e05d987a9b044a8e98c6b087f15a0bfc",
		`digest.hash_sha1("abc")`:                                "a9993e364706816aba3e25717850c26c9cd0d89d",
		`digest.hash_sha224("abc")`:                              "23097d223405d8228642a477bda255b32aadbce4bda0b3f7e36c9da7",
		`digest.hash_sha384("abc") ~ "^cb00753f45a35e8b.{80}$"`:  "true",
		`digest.hash_sha512("abc") ~ "^ddaf35a193617aba.{112}$"`: "true",
		`digest.hash_sha256("` + long + `")`:                     fmt.Sprintf("%x", sha256.Sum256([]byte(long))),
		// As libmhash gives them.
		`digest.hash_crc32("Wikipedia")`:   "d64715f7",
		`digest.hash_crc32b("Wikipedia")`:  "2ec0aaad",
		`digest.hash_adler32("Wikipedia")`: "9803e611",
	})
}

func TestHMAC(t *testing.T) {
	results := map[string]string{
		`digest.hmac_md5("Jefe", "what do ya want for nothing?")`:  "0x750c783e6ab0b503eaa86e310a5db738",
		`digest.hmac_sha1("Jefe", "what do ya want for nothing?")`: "0xeffcdf6ae5eb2fa2d27416d5f184df9c259a7c79",
		`!digest.hmac_sha256(req.http.missing, "a")`:               "true",
	}
	for _, n := range []int{0, 1, 64, 65, 700} {
		text := strings.Repeat("k", n)
		mac := hmac.New(sha256.New, []byte(text))
		mac.Write([]byte(text))
		results[fmt.Sprintf("digest.hmac_sha256(%q, %q)", text, text)] = fmt.Sprintf("0x%x", mac.Sum(nil))
	}
	vmodtest.New(t, "digest").Expect("", results)
}

func TestBase64(t *testing.T) {
	x := vmodtest.New(t, "digest")
	long := strings.Repeat("abc", 400)
	x.Expect("", map[string]string{
		`digest.base64("???>")`:                 "Pz8/Pg==",
		`digest.base64url("???>")`:              "Pz8_Pg==",
		`digest.base64url_nopad("???>")`:        "Pz8_Pg",
		`digest.base64_hex("0x3F3f3")`:          "Pz8=",
		`digest.base64url_nopad_hex("00ff")`:    "AP8",
		`digest.base64_decode("Pz8/Pg==")`:      "???>",
		`digest.base64url_decode("Pz8_Pg")`:     "???>",
		`digest.base64_decode("YQBi")`:          "a",
		`digest.base64url_nopad_decode("Pg==")`: "",
		`digest.base64_decode("Pz8_")`:          "",

		`digest.base64_decode(digest.base64("` + long + `"))`: long,
	})
	if errors := x.Logged(txlog.VCLError); len(errors) != 2 {
		t.Errorf("logged %q", errors)
	}
}
