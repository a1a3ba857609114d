package proto_test

import (
	"strings"
	"testing"

	"cached/proto"
)

func typoIn(t *testing.T, text string) (proto.Request, error) {
	t.Helper()
	request, err := proto.NewReader(strings.NewReader(text + "\n")).Next()
	if err != nil {
		t.Fatal(err)
	}
	return request, request.Typo()
}

func TestTypos(t *testing.T) {
	for line, cause := range map[string]string{
		"ban req.url == “/a”":          "left double quotation mark",
		"ban req.url == \x93/a\x94":    "left double quotation mark",
		`ban req.url == "/a”`:          "right double quotation mark",
		`ban req.url == “/a"`:          "left double quotation mark",
		"ban req.url ~'^/a'":           "single quote",
		"ban req.url ~ `^/a`":          "backquote",
		"ban req.url ~ ˆ/a":            "Type ^",
		"ban req.url == \"/a\u00a0\"":  `no-break space). Take it out or, if it is meant, write \xc2\xa0`,
		"tag.purge a\u200bb":           "zero width space",
		"tag.purge << E\na\u00a0b\nE":  "no-break space",
		"tag.purge —s a":               "em dash",
		"tag.purge summer\u2011sale":   "non-breaking hyphen",
		"tag.purge a #old":             "comment",
		"\ufeffping":                   "byte order mark",
		"p\x00i\x00n\x00g\x00":         "UTF-16",
		"tag.purge \x1b[200~a\x1b[201": "control character",
	} {
		if _, err := typoIn(t, line); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want %s", line, err, cause)
		}
		// A program means every byte.
		word := strings.ReplaceAll(line[strings.LastIndexByte(line, ' ')+1:], "\x00", "")
		if request, err := typoIn(t, proto.Join("echo", word)); err != nil || request.Words[1] != word {
			t.Errorf("%q, quoted, reads as %q, %v", word, request.Words, err)
		}
	}
	for _, line := range []string{
		"tag.purge café 日本語 l’été it's c# می\u200cروم",
		`tag.purge "#sale" "2019–20" "“a”" "'a'" a\xc2\xa0b \x27a`,
		"ping << E\n# “a” – b\nE",
	} {
		if _, err := typoIn(t, line); err != nil {
			t.Errorf("%q: %v", line, err)
		}
	}
}
