package accept_test

import (
	"strings"
	"testing"

	"cached/internal/test/vmodtest"
	"cached/memory"
)

func TestFilter(t *testing.T) {
	x := vmodtest.New(t, "accept")
	x.Init = `new r = accept.rule("en"); r.add("de"); r.add("pt-BR"); r.add("PT-br"); r.add("fr"); r.remove("FR"); r.add("");`
	for list, want := range map[string]string{
		"":                        "en",
		"fr, *, de-CH":            "en",
		"PT-BR":                   "pt-BR",
		"de, pt-BR,":              "de",
		"de;q=0.2 , pt-br; q=0.9": "pt-BR",
		"de;q=0":                  "en",
		"de;v=1;q=0, pt-BR;q=0.5": "de",
		"de, fr;q=2":              "en",
		"de, fr;q=.5":             "en",
		"de, fr;q=0x0p0":          "en",
		"de; q = 1":               "en",
		"de,,fr":                  "en",
		"de, f r":                 "en",
		"de;":                     "en",
	} {
		x.Expect("", map[string]string{`r.filter("` + list + `")`: want})
	}
	x.Expect(`r.add("nl");`, map[string]string{`r.filter("nl")`: "nl", "r.filter(req.http.Missing)": "en"})
}

func TestTokensAreCharged(t *testing.T) {
	x := vmodtest.New(t, "accept")
	x.Env.Memory, x.Init = memory.New(1<<20), `new r = accept.rule("en");`
	x.Req.Header.Add("Long", strings.Repeat("a", 400<<10))
	if failure := x.Run(`r.add(req.http.Long); r.remove(req.http.Long); r.add(req.http.Long + "b");`); failure != "" {
		t.Error(failure)
	}
	x.Finish()
	if failure := x.Run(`r.add(req.http.Long); r.add(req.http.Long + "b");`); !strings.Contains(failure, "no room") {
		t.Errorf("got the failure %q", failure)
	}
}
