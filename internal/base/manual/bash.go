package manual

import (
	"fmt"
	"strings"
)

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
