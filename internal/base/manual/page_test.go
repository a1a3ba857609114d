package manual

import (
	"os/exec"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
)

// awkward holds what roff or a shell would obey.
const awkward = `it's "a" \fB \n $(echo x) $HOME ` + "`echo y`" + ` [b]:c {d,e} *~^ --f`

func need(t *testing.T, program string) {
	if _, err := exec.LookPath(program); err != nil {
		t.Skip(program, "is not installed")
	}
}

func TestFlags(t *testing.T) {
	set := pflag.NewFlagSet("", pflag.ContinueOnError)
	set.SortFlags = false
	set.StringArrayP("vcl", "f", nil, "load a `file`")
	set.Bool("watch", false, "look")
	set.Duration("interval", time.Second, "how often")
	set.Bool("unlisted", false, "")
	set.Lookup("unlisted").Hidden = true
	want := []Flag{
		{Name: "vcl", Short: "f", Value: "file", Repeatable: true, Usage: "load a file"},
		{Name: "watch", Usage: "look"},
		{Name: "interval", Value: "duration", Default: "1s", Usage: "how often"},
	}
	if got := Flags(set); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestEscape(t *testing.T) {
	for text, want := range map[string]string{
		".so file":   `\&.so file`,
		"'br":        `\(aqbr`,
		"a\n.b":      "a .b",
		`-p "\.png"`: `\-p \(dq\e.png\(dq`,
		"5 µs":       `5 \[u00B5]s`,
	} {
		if got := escape(text); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func TestPageShowsTextAsWritten(t *testing.T) {
	need(t, "groff")
	dots := strings.Repeat(".SH 'x ", 30) // Some start a line, wherever it is broken.
	page := NewPage(Title{Name: "a-b", Section: 1, Summary: awkward, Source: `v"1`})
	page.Section(`"QUOTED"`)
	page.Text(dots + "\n\n.one\n- two\n- three")
	page.Example(".example", awkward)
	page.Entry(".term "+awkward, "first\n\n"+awkward)
	page.Flags([]Flag{{Name: "long", Short: "?", Value: `\v`, Default: "5", Usage: ".usage"}})

	var warnings strings.Builder
	groff := exec.Command("groff", "-man", "-ww", "-Tascii", "-P-cbou", "-rLL=300n")
	groff.Stdin, groff.Stderr = strings.NewReader(page.String()), &warnings
	text, err := groff.Output()
	if err != nil || warnings.Len() > 0 {
		t.Fatal(err, &warnings)
	}
	want := strings.Join([]string{
		"NAME a-b -", awkward, `"QUOTED"`, dots + ".one - two - three .example", awkward,
		".term", awkward, "first", awkward, `-?, --long \v .usage (default 5) v"1`,
	}, " ")
	if got := strings.Join(strings.Fields(string(text)), " "); !strings.Contains(got, want) {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}
