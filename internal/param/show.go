package param

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"cached/internal/base/escape"
	"cached/internal/varnish/profile"
)

// Info describes one parameter and its current value. It encodes as an item of
// "param.show -j".
type Info struct {
	Name        string          `json:"name"`
	Alias       string          `json:"alias,omitempty"` // the parameter that Name stands for
	Implemented bool            `json:"implemented"`
	Value       json.RawMessage `json:"value"`
	Units       string          `json:"units,omitempty"`
	Default     string          `json:"default"`
	Minimum     string          `json:"minimum,omitempty"`
	Maximum     string          `json:"maximum,omitempty"`
	Description string          `json:"description"`
	Flags       []string        `json:"flags"`

	text  string
	flags flags
}

// flagNotes gives each flag its name in JSON and its note in the description.
var flagNotes = []struct {
	flag       flags
	name, note string
}{
	{sticky, "obj_sticky", "Objects already in the cache are not affected by a change."},
	{mustRestart, "must_restart", "A change takes effect at the next start."},
	{mustReload, "must_reload", ""},
	{noEffect, "no_effect", ""},
	{protected, "protected", "This parameter is protected: -r has made it read-only."},
}

// Describe returns the parameter of that name or alias.
func (t *Table) Describe(name string) (Info, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	row, err := t.find(name)
	if err != nil {
		return Info{}, err
	}
	if t.isAlias(row) {
		row = t.row(twins[row.name])
	}
	info := row.info()
	if name != row.name {
		info.Name, info.Alias = name, row.name
	}
	return info, nil
}

// isAlias reports whether the profile shows a row only as another name of its twin.
func (t *Table) isAlias(row *definition) bool {
	return t.working.Profile.VCCAliases && twins[row.name] == "vcc_feature"
}

// All returns the parameters, sorted by name, without aliases and without those of old releases that were never set.
func (t *Table) All() (all []Info) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, row := range t.rows {
		if row.flags&(retired|chosen) != retired && !t.isAlias(row) {
			all = append(all, row.info())
		}
	}
	return all
}

// Inert reports whether the parameter is accepted for compatibility only.
func (p Info) Inert() bool { return p.flags&noEffect != 0 }

func (d *definition) info() Info {
	info := Info{
		Name: d.name, Implemented: true, Value: d.variable.json(), Units: d.unit,
		Default: d.def, Minimum: d.min, Maximum: d.max, Description: d.doc, Flags: []string{},
		text: d.variable.String(), flags: d.flags,
	}
	if d.flags&noEffect != 0 {
		info.Description = "Accepted for compatibility, with no effect. " + d.doc
	}
	for _, f := range flagNotes {
		if d.flags&f.flag == 0 {
			continue
		}
		info.Flags = append(info.Flags, f.name)
		if f.note != "" {
			info.Description += "\n\n" + f.note
		}
	}
	return info
}

// Changed reports whether the value differs from the default.
func (p Info) Changed() bool { return p.text != p.Default }

// Delay returns what to tell an operator who has just changed the parameter, if
// the change does not apply at once.
func (p Info) Delay(running bool) string {
	switch {
	case running && p.flags&mustRestart != 0:
		return "\nChange will take effect when child is restarted"
	case p.flags&mustReload != 0:
		return "\nChange will take effect when VCL script is reloaded"
	}
	return ""
}

func (p Info) valueWithUnit() string {
	value := escape.Line(p.text)
	if p.Units != "" {
		value += " [" + p.Units + "]"
	}
	if !p.Changed() {
		value += " (default)"
	}
	return value
}

// Short returns the parameter's line in "param.show".
func (p Info) Short() string { return fmt.Sprintf("%-29s %s\n", p.Name, p.valueWithUnit()) }

// The layout of the long form.
const (
	margin    = "        "
	lineWidth = 72
)

// Long returns the parameter's entry in "param.show -l".
func (p Info) Long() string {
	var b strings.Builder
	b.WriteString(p.Name + "\n")
	field := func(label, value string) {
		if value != "" {
			b.WriteString(margin + label + ": " + value + "\n")
		}
	}
	field("Value is", p.valueWithUnit())
	field("Alias of", p.Alias)
	if p.Changed() {
		field("Default is", p.Default)
	}
	field("Minimum is", p.Minimum)
	field("Maximum is", p.Maximum)
	b.WriteString("\n")
	for line := range strings.Lines(p.Description) {
		writeWrapped(&b, line)
	}
	b.WriteString("\n")
	return b.String()
}

func writeWrapped(b *strings.Builder, paragraph string) {
	indent := margin
	if strings.HasPrefix(paragraph, "- ") {
		indent += "  "
	}
	line := ""
	for word := range strings.FieldsSeq(paragraph) {
		switch {
		case line == "":
			line = margin + word
		case len(line)+1+len(word) < lineWidth:
			line += " " + word
		default:
			b.WriteString(line + "\n")
			line = indent + word
		}
	}
	b.WriteString(line + "\n")
}

const referenceIntro = `# Parameters

<!-- Generated from the parameter table: go test ./internal/param -update -->

Set a parameter with ` + "`-p name=value`" + ` on the command line, or with ` + "`param.set name value`" + ` while the daemon runs.
A change applies at once unless noted, and a refused value changes nothing. ` + "`-r name`" + ` makes a parameter read-only.
The defaults of ` + "`feature`, `vsl_mask` and `cli_banner_version`" + ` depend on the [profile](running.md#profiles); ` + "`cached --as-varnish 9.0 -x parameter`" + ` prints this page for another.

| Unit | Syntax |
|---|---|
| seconds | A number, with an optional unit: ms, s, m, h, d, w or y. Anything over 80 years means 80 years. The timeouts of backends, pipes and sending also take never |
| bytes | A number, with an optional unit: b, k, M, G, T or P (powers of 1024) |
| bool | on, off, true, false, yes, no, enable or disable |
| others | An integer, or unlimited |
`

// Reference returns the manual's page on parameters, in Markdown, with the defaults of a profile.
func Reference(p profile.Profile) string {
	var b strings.Builder
	b.WriteString(referenceIntro)
	rows := NewTableAs(p).rows
	for _, row := range rows {
		if row.flags&(noEffect|retired) != 0 {
			continue
		}
		fmt.Fprintf(&b, "\n## %s\n\nDefault `%s`", row.name, row.def)
		if row.unit != "" {
			fmt.Fprintf(&b, " (%s)", row.unit)
		}
		if row.min != "" {
			fmt.Fprintf(&b, ", at least `%s`", row.min)
		}
		if row.max != "" {
			fmt.Fprintf(&b, ", at most `%s`", row.max)
		}
		fmt.Fprintf(&b, ".\n\n%s\n", row.info().Description)
	}

	b.WriteString("\n## Accepted, with no effect\n\nThese are checked as in Varnish, so that existing command lines work.\n\n")
	b.WriteString("| Parameters | Why they have no effect |\n|---|---|\n")
	var reasons []string
	names := map[string][]string{}
	for _, row := range rows {
		if row.flags&noEffect != 0 {
			if names[row.doc] == nil {
				reasons = append(reasons, row.doc)
			}
			names[row.doc] = append(names[row.doc], "`"+row.name+"`")
		}
	}
	for _, reason := range reasons {
		fmt.Fprintf(&b, "| %s | %s |\n", strings.Join(names[reason], ", "), reason)
	}

	b.WriteString("\n## Other names\n\nMost are those of Varnish 2 to 6.\n\n| Name | Stands for |\n|---|---|\n")
	for _, alias := range slices.Sorted(maps.Keys(aliases)) {
		fmt.Fprintf(&b, "| `%s` | `%s` |\n", alias, aliases[alias])
	}
	for _, row := range rows {
		if row.flags&(noEffect|retired) == retired {
			fmt.Fprintf(&b, "| `%s` | %s |\n", row.name, row.doc)
		}
	}
	return b.String()
}
