// Package manual turns the tables of flags, admin commands and parameters into
// man pages and shell completions.
//
// It knows no table itself, and keeps no state. Any text may be passed in: each
// format escapes what it would otherwise obey.
package manual

import (
	"encoding/json"
	"strings"

	"github.com/spf13/pflag"
)

// A Flag is one row of a program's flag table.
type Flag struct {
	Name       string `json:"name"`
	Short      string `json:"short,omitempty"`
	Value      string `json:"value,omitempty"` // what the argument is called; empty for a switch
	Default    string `json:"default,omitempty"`
	Repeatable bool   `json:"repeatable,omitempty"`
	Usage      string `json:"usage"`
}

// Flags lists the flags of a set that are not hidden.
func Flags(set *pflag.FlagSet) []Flag {
	var flags []Flag
	set.VisitAll(func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		flag := Flag{Name: f.Name, Short: f.Shorthand}
		flag.Value, flag.Usage = pflag.UnquoteUsage(f)
		if f.NoOptDefVal != "" {
			flag.Value = ""
		}
		switch f.DefValue {
		case "", "[]", "false", "0", "0s":
		default:
			flag.Default = f.DefValue
		}
		_, isList := f.Value.(pflag.SliceValue)
		flag.Repeatable = isList || strings.Contains(f.Usage, "repeatable") || f.Value.Type() == "func"
		flags = append(flags, flag)
	})
	return flags
}

// FlagsJSON returns Flags as a JSON array. A main package cannot be imported, so
// this is how its table reaches the generator.
func FlagsJSON(set *pflag.FlagSet) string {
	text, _ := json.MarshalIndent(Flags(set), "", "  ") // Strings and booleans always encode.
	return string(text) + "\n"
}

// FlagUsage returns the flags' part of a help text, wrapped at width unless that is 0.
func FlagUsage(flags *pflag.FlagSet, width int) string {
	const switchValue = "[=true|false]" // pflag's note on every switch is only noise
	return strings.ReplaceAll(flags.FlagUsagesWrapped(width), switchValue, strings.Repeat(" ", len(switchValue)))
}
