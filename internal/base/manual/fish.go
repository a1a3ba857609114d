package manual

import (
	"fmt"
	"strings"
)

// fishAfter tests that the words before the cursor, less all flags, their
// values and options, are its arguments.
const fishAfter = `
function __%[1]s_after
	set -l words (commandline -opc)
	set -e words[1]
	while string match -q -- '-*' "$words[1]"
		contains -- $words[1] %[2]s; and set -e words[1]
		set -e words[1]
	end
	set words (string match -v -- '-*' '-' $words)
	test "$words" = "$argv"
end

`

// Fish returns the program's completion for fish.
func (p Program) Fish() string {
	var b strings.Builder
	fmt.Fprintf(&b, "# %s\n", generatedNote)
	var takeValues []string
	for _, f := range p.Flags {
		if f.Value != "" {
			takeValues = append(takeValues, f.spellings()...)
		}
	}
	fmt.Fprintf(&b, fishAfter, p.Name, join(takeValues, " ", fishQuote))
	fmt.Fprintf(&b, "complete -c %s -f\n", p.Name)
	rule := func(after, rest string) {
		fmt.Fprintf(&b, "complete -c %s -n %s %s\n", p.Name, fishQuote("__"+p.Name+"_after"+after), rest)
	}

	for _, f := range p.Flags {
		rest := "-l " + fishQuote(f.Name)
		if f.Short != "" {
			rest += " -s " + fishQuote(f.Short)
		}
		switch {
		case f.Value == "":
		case f.takesFile():
			rest += " -r -F"
		case f.takesDirectory():
			rest += " -x -a '(__fish_complete_directories)'"
		default:
			rest += " -x" + fishCandidates(p.Values[f.Name])
		}
		rule("", rest+" -d "+fishQuote(summary(f.Usage)))
	}
	for _, c := range p.Commands {
		rule("", "-f"+fishCandidates([]Word{c.Word}))
		for _, option := range c.Options {
			rule(" "+fishQuote(c.Text), "-s "+fishQuote(strings.TrimPrefix(option.Text, "-")))
		}
		if len(c.Arguments) > 0 {
			rule(" "+fishQuote(c.Text), "-f"+fishCandidates(c.Arguments))
		}
	}
	return b.String()
}

// fishCandidates quotes twice, because fish expands the argument of -a again
// when it completes.
func fishCandidates(words []Word) string {
	if len(words) == 0 {
		return ""
	}
	return " -a " + fishQuote(join(words, " ", func(w Word) string {
		return fishQuote(w.Text) + `\t` + fishQuote(summary(w.Summary))
	}))
}

var fishEscaper = strings.NewReplacer(`\`, `\\`, `'`, `\'`)

func fishQuote(text string) string { return "'" + fishEscaper.Replace(text) + "'" }
