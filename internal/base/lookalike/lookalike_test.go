package lookalike

import "testing"

func TestFinders(t *testing.T) {
	for _, c := range []struct {
		find       func(string) (Char, bool)
		text, want string
	}{
		{Invisible, "", ""},
		{Invisible, "a b\tvoilà", ""},
		{Invisible, "a\u00a0b", `U+00A0 (no-break space) \xc2\xa0`},
		{Invisible, "a\xa0b", `U+00A0 (no-break space) \xa0`},
		{Invisible, "日本\u200b", `U+200B (zero width space) \xe2\x80\x8b`},
		{Invisible, "sa\u00adle", `U+00AD (soft hyphen) \xc2\xad`},
		{Invisible, "\x1b[200~", `U+001B (control character) \x1b`},
		{Invisible, "می\u200cروم 👩\u200d💻 山田\u3000太郎", ""},
		{ZeroWidth, "Prix\u00a0: 5\u202f€, sa\u00adle", ""},
		{ZeroWidth, "/a\u2060b", `U+2060 (word joiner) \xe2\x81\xa0`},
		{Quote, "", ""},
		{Quote, "l’été", ""},
		{Quote, "boys'", ""},
		{Quote, "'a'", `U+0027 (single quote) \x27`},
		{Quote, "a”", `U+201D (right double quotation mark) \xe2\x80\x9d`},
		{Quote, "\x93a\x94", `U+201C (left double quotation mark) \x93`},
		{Punctuation, "a-b l’été コーヒー", ""},
		{Punctuation, "a–b", `U+2013 (en dash) \xe2\x80\x93`},
	} {
		var got string
		if char, found := c.find(c.text); found {
			got = char.String() + " " + char.Escaped()
		}
		if got != c.want {
			t.Errorf("%q: got %q, want %q", c.text, got, c.want)
		}
	}
}
