package manual

import (
	"fmt"
	"strings"
)

// Zsh returns the program's completion for zsh, to be installed as "_" and its name.
func (p Program) Zsh() string {
	var b strings.Builder
	fmt.Fprintf(&b, "#compdef %s\n# %s\n\n", p.Name, generatedNote)
	b.WriteString("local curcontext=$curcontext state state_descr line result=1\nlocal -a candidates suffix\ntypeset -A opt_args\n\n")
	b.WriteString("_arguments -C -s")
	for _, f := range p.Flags {
		for _, spelling := range f.spellings() {
			b.WriteString(" \\\n\t" + quote(p.zshSpec(f, spelling)))
		}
	}
	if len(p.Commands) > 0 {
		b.WriteString(" \\\n\t'(-)1:command:->command' '(-)*::argument:->argument'")
	}
	b.WriteString(" && result=0\n\ncase $state in\n")
	for _, f := range p.Flags {
		if words := p.Values[f.Name]; len(words) > 0 {
			suffix := ""
			if strings.HasSuffix(words[0].Text, "=") {
				suffix = " suffix=(-S '')"
			}
			fmt.Fprintf(&b, "%s) %s%s ;;\n", quote("value-"+f.Name), zshCandidates(words), suffix)
		}
	}
	if len(p.Commands) > 0 {
		p.writeZshCommands(&b)
	}
	b.WriteString("esac\n\n(($#candidates)) && _describe $state_descr candidates \"${suffix[@]}\" && result=0\nreturn result\n")
	return b.String()
}

func (p Program) writeZshCommands(b *strings.Builder) {
	var names []Word
	var options, arguments string
	for _, c := range p.Commands {
		names = append(names, c.Word)
		if len(c.Options) > 0 {
			options += fmt.Sprintf("\t\t%s) %s ;;\n", quote(c.Text), zshCandidates(c.Options))
		}
		if len(c.Arguments) > 0 {
			arguments += fmt.Sprintf("\t\t%s) %s ;;\n", quote(c.Text), zshCandidates(c.Arguments))
		}
	}
	fmt.Fprintf(b, `command) %s ;;
argument)
	local -a earlier=(${${words[1,CURRENT-1]}:#-*})
	if [[ $PREFIX == -* ]]; then
		case $line[1] in
%s		esac
	elif (($#earlier == 1)); then
		case $line[1] in
%s		esac
	fi ;;
`, zshCandidates(names), options, arguments)
}

var zshEscaper = strings.NewReplacer(`\`, `\\`, `[`, `\[`, `]`, `\]`, `:`, `\:`)

// zshSpec describes one spelling of a flag to _arguments.
func (p Program) zshSpec(f Flag, spelling string) string {
	spec := "(" + strings.Join(f.spellings(), " ") + ")" + spelling
	if f.Repeatable {
		spec = "*" + spelling
	}
	description := "[" + zshEscaper.Replace(summary(f.Usage)) + "]"
	if f.Value == "" {
		return spec + description
	}
	separator, action := "+", " "
	if strings.HasPrefix(spelling, "--") {
		separator = "="
	}
	switch {
	case f.takesFile():
		action = "_files"
	case f.takesDirectory():
		action = "_files -/"
	case len(p.Values[f.Name]) > 0:
		action = "->value-" + f.Name
	}
	return spec + separator + description + ":" + zshEscaper.Replace(f.Value) + ":" + action
}

// zshCandidates assigns words in the form that _describe takes.
func zshCandidates(words []Word) string {
	return "candidates=(" + join(words, "\n\t\t\t", func(w Word) string {
		if w.Summary == "" {
			return quote(zshEscaper.Replace(w.Text))
		}
		return quote(zshEscaper.Replace(w.Text) + ":" + zshEscaper.Replace(summary(w.Summary)))
	}) + ")"
}
