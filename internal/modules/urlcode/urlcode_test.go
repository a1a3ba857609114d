package urlcode_test

import (
	"strings"
	"testing"

	"cached/internal/test/vmodtest"
	"cached/vmod"
)

func TestCoding(t *testing.T) {
	vmodtest.New(t, "urlcode").Expect("", map[string]string{
		`urlcode.encode("a b+c/é-._~")`:       "a%20b%2Bc%2F%C3%A9-._~",
		`"<" + urlcode.encode(req.http.none)`: "<",
		`urlcode.decode("a+b%2bc%2F%C3%A9")`:  "a b+c/é",
		`!urlcode.decode("%zz")`:              "true",
		`!urlcode.decode("a%2")`:              "true",
		`!urlcode.decode("a%00b")`:            "true",
	})
}

func TestResultIsBounded(t *testing.T) {
	got := vmodtest.New(t, "urlcode").Eval("", `urlcode.encode("`+strings.Repeat("/", vmod.MaxStringBytes/3+1)+`")`)
	if !strings.HasPrefix(got, "fail: urlcode.encode") {
		t.Errorf("got %.50q", got)
	}
}

func TestDecodedLineEndCannotAddAHeader(t *testing.T) {
	if got := vmodtest.New(t, "urlcode").Eval("", `urlcode.decode("a%0D%0AB: c")`); !strings.HasPrefix(got, "fail: Bad header") {
		t.Errorf("got %q", got)
	}
}
