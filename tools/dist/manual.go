package main

import (
	"cmp"
	"debug/buildinfo"
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"cached/cli"
	"cached/internal/admin"
	"cached/internal/base/manual"
	"cached/internal/base/version"
	"cached/internal/param"
)

// tables is all that the man pages and completions are made from.
type tables struct {
	version          string
	date             time.Time
	cached, cacheadm []manual.Flag
	commands         []cli.Command
	params           []param.Info
}

func writeManual(bin, share string, date time.Time) error {
	bin, err := filepath.Abs(bin)
	if err != nil {
		return err
	}
	t := tables{date: date, commands: admin.Commands(), params: param.NewTable().All()}
	var errs [3]error
	t.version, errs[0] = versionOf(filepath.Join(bin, "cached"))
	t.cached, errs[1] = readFlags(filepath.Join(bin, "cached"), "-x", "flags")
	t.cacheadm, errs[2] = readFlags(filepath.Join(bin, "cacheadm"), "--list-flags")
	if err := cmp.Or(errs[:]...); err != nil {
		return err
	}
	return t.files().write(share)
}

func versionOf(program string) (string, error) {
	build, err := buildinfo.ReadFile(program)
	if err != nil {
		return "", err
	}
	return version.Of(build), nil
}

func readFlags(program string, args ...string) ([]manual.Flag, error) {
	text, err := output(nil, program, args...)
	if err != nil {
		return nil, err
	}
	var flags []manual.Flag
	if err := json.Unmarshal(text, &flags); err != nil {
		return nil, fmt.Errorf("the flags of %s: %w", program, err)
	}
	return flags, nil
}

// files returns the pages and completions by their paths under share.
func (t tables) files() tree {
	files := tree{
		"man/man1/cached.1":            []byte(t.cachedPage()),
		"man/man1/cacheadm.1":          []byte(t.cacheadmPage()),
		"man/man7/cached-commands.7":   []byte(t.commandsPage()),
		"man/man7/cached-parameters.7": []byte(t.parametersPage()),
	}
	for _, p := range []manual.Program{t.cachedProgram(), t.cacheadmProgram()} {
		files["bash-completion/completions/"+p.Name] = []byte(p.Bash())
		files["zsh/site-functions/_"+p.Name] = []byte(p.Zsh())
		files["fish/vendor_completions.d/"+p.Name+".fish"] = []byte(p.Fish())
	}
	return files
}

// choices finds a description that ends by listing every value, as in "the format: ncsa or json".
var choices = regexp.MustCompile(`: (\w+(?:, \w+)* or \w+)$`)

func (t tables) cachedProgram() manual.Program {
	values := map[string][]manual.Word{"param": t.paramWords("="), "read-only": t.paramWords("")}
	for _, f := range t.cached {
		if match := choices.FindStringSubmatch(f.Usage); match != nil {
			values[f.Name] = manual.Words(strings.Split(strings.Replace(match[1], " or ", ", ", 1), ", ")...)
		}
	}
	return manual.Program{Name: "cached", Flags: t.cached, Values: values}
}

func (t tables) cacheadmProgram() manual.Program {
	listed := slices.DeleteFunc(slices.Clone(t.commands), func(c cli.Command) bool { return c.Hidden })
	names := make([]manual.Word, len(listed))
	for i, c := range listed {
		names[i] = manual.Word{Text: c.Name, Summary: c.Summary}
	}
	p := manual.Program{Name: "cacheadm", Flags: t.cacheadm}
	for i, c := range listed {
		command := manual.Command{Word: names[i], Options: manual.Words(manual.OptionsIn(c.Syntax)...)}
		switch {
		case strings.Contains(c.Syntax, "<param>"):
			command.Arguments = t.paramWords("")
		case strings.Contains(c.Syntax, "<command>"):
			command.Arguments = names
		}
		p.Commands = append(p.Commands, command)
	}
	return p
}

// paramWords offers the parameters that have an effect.
func (t tables) paramWords(suffix string) []manual.Word {
	var words []manual.Word
	for _, p := range t.params {
		if !p.Inert() {
			words = append(words, manual.Word{Text: p.Name + suffix, Summary: p.Description})
		}
	}
	return words
}

func (t tables) newPage(name string, section int, summary string) *manual.Page {
	return manual.NewPage(manual.Title{Name: name, Section: section, Summary: summary, Source: "cached " + t.version, Date: t.date})
}

// finish refers the reader to the other pages.
func finish(page *manual.Page, name string) string {
	pages := []string{"cacheadm(1)", "cached(1)", "cached-commands(7)", "cached-parameters(7)"}
	page.Section("SEE ALSO")
	page.Text(strings.Join(slices.DeleteFunc(pages, func(other string) bool { return strings.HasPrefix(other, name+"(") }), ", "))
	page.Text("The whole manual is in the directory docs of the source, which the Debian package installs in /usr/share/doc/cached.")
	return page.String()
}

func (t tables) cachedPage() string {
	page := t.newPage("cached", 1, "caching HTTP proxy, compatible with Varnish")
	page.Section("SYNOPSIS")
	page.Entry("cached [options] -b address", "Cache one backend with the built-in VCL.")
	page.Entry("cached [options] -f file", "Cache as a VCL file says.")
	page.Entry("cached test [-v] [-f file] cases...", "Run a site's cases against its VCL, with no network. -f tests that file in place of the one that the cases name, and -v names the cases that pass too.")
	page.Section("DESCRIPTION")
	page.Text(`cached takes the command line, the VCL and the admin commands of varnishd. It stays in the foreground and logs to
		standard error. Run under the name varnishd, it goes to the background unless -F or -d is given.

		Tools find it through its work directory: cacheadm, and varnishadm, varnishstat and varnishlog of Varnish 7.1.`)
	page.Section("OPTIONS")
	page.Flags(t.cached)
	page.Section("SIGNALS")
	page.Entry("SIGTERM", "Fail the readiness check and serve on for shutdown_delay. Then stop accepting, let requests finish for up to shutdown_timeout, and exit. "+
		"A second one ends the process at once. SIGINT does the same.")
	page.Entry("SIGHUP", "As SIGUSR1, and load the files of the active VCL if they have changed.")
	page.Entry("SIGUSR1", "Reopen the access log and read the certificates again.")
	page.Entry("SIGUSR2", "Hand everything over to the program that is now on disk, as the command upgrade does.")
	page.Section("ENVIRONMENT")
	page.Entry("NOTIFY_SOCKET", "Where to tell a service manager that the sockets answer, how the daemon is doing, and that it is stopping.")
	page.Entry("GOMEMLIMIT", "Replaces the memory limit that otherwise follows from the sizes of the stores.")
	page.Section("FILES")
	page.Entry("/var/lib/varnish/varnishd", "The default work directory.")
	page.Entry("/etc/default/cached", "The options of the Debian package's service.")
	page.Entry("/etc/cached/default.vcl", "That service's VCL, which systemctl reload cached loads again.")
	page.Section("EXIT STATUS")
	page.Text("0 after an orderly shutdown, and 2 if the daemon cannot start or -C finds an error. cached test ends with 1 if a case fails, and with 2 if a file cannot be run.")
	page.Section("EXAMPLES")
	page.Example("cached -a 127.0.0.1:8080 -b 127.0.0.1:3000", "cached -C -f site.vcl", "cached -a :80 -f site.vcl -s malloc,4G")
	return finish(page, "cached")
}

func (t tables) cacheadmPage() string {
	page := t.newPage("cacheadm", 1, "send admin commands to cached or Varnish")
	page.Section("SYNOPSIS")
	page.Entry("cacheadm [options] command [argument...]", "Run one command.")
	page.Entry("cacheadm [options]", "Open a shell on a terminal, or else run the commands on standard input.")
	page.Section("DESCRIPTION")
	page.Text(`cacheadm takes the options of varnishadm and prints the same output. Options end at the name of the command.

		The arguments are joined with spaces and split again by the daemon, so a backslash must be doubled and a space
		quoted, unless --literal is given.`)
	page.Section("OPTIONS")
	page.Flags(t.cacheadm)
	page.Section("ENVIRONMENT")
	page.Entry("CACHEADM_HISTORY", "The file for the shell's history, or empty for none. The default is cacheadm/history in $XDG_STATE_HOME or ~/.local/state.")
	page.Section("EXIT STATUS")
	page.Entry("0", "Every command succeeded.")
	page.Entry("1", "A command failed, or the options are wrong.")
	page.Entry("2", "No connection, no login, or no reply in time. A command that was sent may have run.")
	page.Entry("130", "Interrupted.")
	page.Section("EXAMPLES")
	page.Example("cacheadm ban 'obj.status != 0'", `cacheadm --literal ban req.url '~' '\.png$'`, "cacheadm --watch")
	return finish(page, "cacheadm")
}

func (t tables) commandsPage() string {
	page := t.newPage("cached-commands", 7, "admin commands of cached")
	page.Section("DESCRIPTION")
	page.Text(`Send these with cacheadm, varnishadm or any other client of the admin protocol of Varnish.
		With -j as the first argument, a command that shows it replies in JSON.`)
	page.Section("COMMANDS")
	for _, c := range t.commands {
		text := c.Summary + " " + c.Doc
		if c.NeedsEngine {
			text += " The cache must be running."
		}
		page.Entry(c.Syntax, text)
	}
	return finish(page, "cached-commands")
}

func (t tables) parametersPage() string {
	page := t.newPage("cached-parameters", 7, "run-time parameters of cached")
	page.Section("DESCRIPTION")
	page.Text(`Set a parameter with -p name=value on the command line of cached, or with the admin command param.set.
		Seconds may have a unit (ms, s, m, h, d, w, y), and so may bytes (b, k, M, G, T, P).`)
	page.Section("PARAMETERS")
	var inert []string
	for _, p := range t.params {
		if p.Inert() {
			inert = append(inert, p.Name)
			continue
		}
		facts := "Default " + p.Default
		for _, fact := range [][2]string{{", at least ", p.Minimum}, {", at most ", p.Maximum}} {
			if fact[1] != "" {
				facts += fact[0] + fact[1]
			}
		}
		term := p.Name
		if p.Units != "" {
			term += " (" + p.Units + ")"
		}
		page.Entry(term, p.Description+"\n\n"+facts+".")
	}
	page.Section("ACCEPTED, WITH NO EFFECT")
	page.Text(strings.Join(inert, ", "))
	return finish(page, "cached-parameters")
}
