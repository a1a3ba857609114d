package proxy

import (
	"strings"
	"testing"
)

func TestResolveReference(t *testing.T) {
	for reference, want := range map[string]string{
		"":                                "/shop/cart?id=1",
		"item":                            "/shop/item",
		"../a%2Fb?q=%20#top":              "/a%2Fb?q=%20",
		"?id=2":                           "/shop/cart?id=2",
		"//SHOP.example/x":                "/x",
		"https://shop.example:443":        "/",
		"http://shop.example/x":           "",
		"https://shop.example:8443/x":     "",
		"//other.example/x":               "",
		"https://shop.example@other.test": "",
		"mailto:someone@shop.example":     "",
		"/sale/50%-off#100%":              "/sale/50%-off",
		"/x?a b%25":                       "/x?a%20b%25",
		"/x?":                             "/x?",
		"/a%2Fb|c?d|e":                    "/a%2Fb|c?d|e /a%2Fb%7Cc?d|e",
		"/café?é":                         "/café?é /caf%C3%A9?%C3%A9",
	} {
		got := strings.Join(resolveReference("https", "shop.example", "/shop/cart?id=1", reference), " ")
		if got != want {
			t.Errorf("%q leads to %q, want %q", reference, got, want)
		}
	}
	if got := resolveReference("http", "shop.example", "/50%/a", "b"); len(got) != 1 || got[0] != "/50%/b" {
		t.Errorf("b leads from /50%%/a to %q", got)
	}
}

func TestCacheStatusName(t *testing.T) {
	for identity, want := range map[string]string{
		"edge-1.example": "edge-1.example",
		"3f2a":           `"3f2a"`,
		`a "b"; hit`:     `"a \"b\"; hit"`,
		"zürich":         "cached",
		"":               "cached",
	} {
		if got := cacheStatusName(identity); got != want {
			t.Errorf("%q is named %s, want %s", identity, got, want)
		}
	}
}
