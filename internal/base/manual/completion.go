package manual

import (
	"fmt"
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

var optionInSyntax = regexp.MustCompile(`\B(?:-[a-zA-Z]|--[a-z][a-z-]*)\b`)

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

// bashFrame needs nothing from the bash-completion package. It rejoins the words
// that bash splits at "=" and ":", so that "-T host:6082" is two words. It does
// not use compgen -W, which would expand the candidates.
const bashFrame = `# %[2]s

_%[1]s() {
	local rest=${COMP_LINE:0:COMP_POINT} words=() word i
	for ((i = 0; i <= COMP_CWORD; i++)); do
		word=${COMP_WORDS[i]}
		if ((i == 0)) || [[ $rest == [[:space:]]* ]]; then
			words+=("")
			rest=${rest#"${rest%%%%[![:space:]]*}"}
		fi
		((i == COMP_CWORD)) && word=$rest
		words[${#words[@]} - 1]+=$word
		rest=${rest:${#word}}
	done

	local last=$((${#words[@]} - 1)) flag="" command="" arguments=0
	local current=${words[last]} candidates=() paths=""
	for ((i = 1; i < last; i++)); do
		word=${words[i]}
		if [[ $command ]]; then
			[[ $word == -* ]] || arguments=1
		elif [[ $flag ]]; then
			flag=""
		else
			case $word in
			%[3]s) flag=$word ;;
			-*) ;;
			*) command=$word ;;
			esac
		fi
	done
	if [[ ! $command && ! $flag && $current == --*=* ]]; then
		flag=${current%%%%=*} current=${current#*=}
	fi

	if [[ $flag ]]; then
		case $flag in
%[4]s		esac
	elif [[ $command && $current == -* ]]; then
		case $command in
%[5]s		esac
	elif [[ $command ]]; then
		((arguments)) || case $command in
%[6]s		esac
	elif [[ $current == -* ]]; then
		candidates=(%[7]s)
	else
		candidates=(%[8]s)
	fi

	COMPREPLY=()
	[[ $paths ]] && compopt -o "$paths" 2>/dev/null
	for word in "${candidates[@]}"; do
		[[ $word == "$current"* && $current != *= ]] && COMPREPLY+=("$word")
	done
	[[ ${COMPREPLY[0]-} == *= ]] && compopt -o nospace 2>/dev/null
	return 0
}

complete -F _%[1]s %[1]s
`

// Bash returns the program's completion for bash.
func (p Program) Bash() string {
	list := func(words []Word) string { return join(words, " ", func(w Word) string { return quote(w.Text) }) }
	var values, options, arguments strings.Builder
	branch := func(to *strings.Builder, pattern, action string) { fmt.Fprintf(to, "\t\t%s) %s ;;\n", pattern, action) }
	offer := func(to *strings.Builder, pattern string, words []Word) {
		if len(words) > 0 {
			branch(to, pattern, "candidates=("+list(words)+")")
		}
	}

	var flags, commands []Word
	takeValues := []string{"''"} // A case needs a pattern, and no word is empty.
	for _, f := range p.Flags {
		flags = append(flags, Words(f.spellings()...)...)
		if f.Value == "" {
			continue
		}
		pattern := join(f.spellings(), " | ", quote)
		takeValues = append(takeValues, pattern)
		switch {
		case f.takesFile():
			branch(&values, pattern, "paths=default")
		case f.takesDirectory():
			branch(&values, pattern, "paths=dirnames")
		default:
			offer(&values, pattern, p.Values[f.Name])
		}
	}
	for _, c := range p.Commands {
		commands = append(commands, c.Word)
		offer(&options, quote(c.Text), c.Options)
		offer(&arguments, quote(c.Text), c.Arguments)
	}
	if len(commands) == 0 {
		commands = flags
	}
	return fmt.Sprintf(bashFrame, p.Name, generatedNote, strings.Join(takeValues, " | "),
		&values, &options, &arguments, list(flags), list(commands))
}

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
