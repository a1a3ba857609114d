package manual

import (
	"regexp"
	"strings"
)

// A Program is what a shell needs to know to complete a command line.
type Program struct {
	Name  string
	Flags []Flag
	// Values holds, by a flag's long name, the words to offer as its value.
	Values map[string][]Word
	// Commands may follow the flags, and end them.
	Commands []Command
}

// A Word is a candidate for completion. One that ends in "=" is only the start
// of an argument.
type Word struct{ Text, Summary string }

// A Command is an admin command as an argument of a program.
type Command struct {
	Word
	// Arguments are offered for the first argument that is not an option.
	Arguments []Word
	Options   []Word
}

var optionInSyntax = regexp.MustCompile(`\B-[a-z]\b`)

// OptionsIn returns the options that a command's usage line names.
func OptionsIn(syntax string) []string { return optionInSyntax.FindAllString(syntax, -1) }

// Words makes candidates that have no summary.
func Words(texts ...string) []Word {
	words := make([]Word, len(texts))
	for i, text := range texts {
		words[i].Text = text
	}
	return words
}

// spellings returns the flag as it is typed, the short form first.
func (f Flag) spellings() []string {
	if f.Short == "" {
		return []string{"--" + f.Name}
	}
	return []string{"-" + f.Short, "--" + f.Name}
}

func (f Flag) takesFile() bool      { return strings.EqualFold(f.Value, "file") }
func (f Flag) takesDirectory() bool { return strings.EqualFold(f.Value, "directory") }

// summary shortens a description to its first sentence or clause, on one line.
func summary(text string) string {
	text = strings.Join(strings.Fields(text), " ")
	for _, end := range []string{". ", "; ", " (default"} {
		text, _, _ = strings.Cut(text, end)
	}
	return strings.TrimSuffix(text, ".")
}

// quote makes text one word for bash or zsh.
func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

// join applies format to each item, and separates the results.
func join[T any](items []T, separator string, format func(T) string) string {
	parts := make([]string, len(items))
	for i, item := range items {
		parts[i] = format(item)
	}
	return strings.Join(parts, separator)
}

const generatedNote = "Generated from the tables of flags, commands and parameters. Do not edit."
