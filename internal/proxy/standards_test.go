package proxy

import "testing"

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
		"/%zz":                            "",
		"/x?a b":                          "",
	} {
		got, ok := resolveReference("https", "shop.example", "/shop/cart?id=1", reference)
		if !ok {
			got = ""
		}
		if got != want {
			t.Errorf("%q leads to %q, want %q", reference, got, want)
		}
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
