package handbook

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// An excuse says why a program is not run, and checks what can be checked without.
type excuse struct {
	reason string
	check  func(args []string) error
}

var excused = map[string]excuse{
	"make":      {"its targets build, install or measure for minutes, or are this test", checkMake},
	"go":        {"it installs outside the test's directory, or measures", checkGo},
	"docker":    {"it needs a container engine", checkDocker},
	"helm":      {"it needs a cluster, or the network", checkHelm},
	"systemctl": {"it needs systemd, and root", checkSystemctl},
	"sudoedit":  {"it needs a person at an editor", checkSudoedit},
	"adduser":   {"it changes the machine's accounts", checkAdduser},
}

// mentions returns an error unless one of the files that glob matches has the text.
// The start of a file counts as a newline.
func mentions(glob, text string) error {
	paths, _ := filepath.Glob(glob) // A bad pattern matches nothing.
	for _, path := range paths {
		if content, err := os.ReadFile(path); err == nil && strings.Contains("\n"+string(content), text) {
			return nil
		}
	}
	return fmt.Errorf("%q is not in %s", text, glob)
}

// toolOfVariable names the source of the program to which a variable passes flags.
var toolOfVariable = map[string]string{"BENCHFLAGS": "tools/bench/*.go", "SOAKFLAGS": "tools/soak/*.go"}

func checkMake(args []string) (err error) {
	for _, arg := range args {
		name, value, isVariable := strings.Cut(arg, "=")
		if !isVariable {
			err = errors.Join(err, mentions("Makefile", "\n"+name+":"))
			continue
		}
		err = errors.Join(err, mentions("Makefile", "$("+name+")"))
		if source := toolOfVariable[name]; source != "" {
			err = errors.Join(err, checkToolFlags(source, strings.Fields(value)))
		}
	}
	return err
}

// checkToolFlags looks for the names of flags, and of the suites after --only.
func checkToolFlags(source string, args []string) (err error) {
	for i, arg := range args {
		if name, isFlag := strings.CutPrefix(arg, "--"); isFlag {
			name, _, _ = strings.Cut(name, "=")
			err = errors.Join(err, mentions(source, `"`+name+`", `))
		} else if i > 0 && args[i-1] == "--only" {
			for suite := range strings.SplitSeq(arg, ",") {
				err = errors.Join(err, mentions(source, `{"`+suite+`", `))
			}
		}
	}
	return err
}

func checkGo(args []string) error {
	if len(args) < 2 || !slices.Contains([]string{"install", "test"}, args[0]) {
		return errors.New("only go install and go test of a package are excused")
	}
	dir := strings.TrimSuffix(args[len(args)-1], "/...")
	_, err := os.Stat(dir)
	if i := slices.Index(args, "-bench"); i >= 0 && err == nil {
		err = mentions(dir+"/*_test.go", "\nfunc Benchmark"+args[i+1])
	}
	return err
}

// imageParts finds a published port, where a VCL is mounted, a variable, and a Compose file.
var imageParts = regexp.MustCompile(`-p \S*:(\d+) |:(/\S+\.vcl)|-e (\w+)=|--file (\S+)`)

func checkDocker(args []string) error {
	const entryPoint = "packaging/image/bin/docker-varnish-entrypoint"
	err := mentions("Dockerfile", "\nENTRYPOINT ")
	for _, match := range imageParts.FindAllStringSubmatch(strings.Join(args, " "), -1) {
		switch port, vcl, variable, file := match[1], match[2], match[3], match[4]; {
		case port != "":
			err = errors.Join(err, mentions("Dockerfile", "\nEXPOSE "+port+" "))
		case file != "":
			err = errors.Join(err, mentions(file, "\nservices:"))
		case variable != "" && mentions("packaging/image/vcl/environment.vcl", variable) == nil: // The default VCL reads it.
		default:
			err = errors.Join(err, mentions(entryPoint, vcl+variable))
		}
	}
	return err
}

// checkHelm looks for the chart, and for the names of the values that are set.
func checkHelm(args []string) error {
	const chart = "contrib/helm/cached"
	if !slices.Contains(args, chart) {
		return errors.New("only commands on " + chart + " are excused")
	}
	var err error
	for _, arg := range args {
		if path, _, isValue := strings.Cut(arg, "="); isValue {
			for name := range strings.SplitSeq(path, ".") {
				err = errors.Join(err, mentions(chart+"/values.schema.json", `"`+name+`": {`))
			}
		}
	}
	return err
}

var unitCommand = regexp.MustCompile(`^(cat|restart|reload|(enable|disable) --now) (cached|varnish)$`)

func checkSystemctl(args []string) error {
	if !unitCommand.MatchString(strings.Join(args, " ")) {
		return fmt.Errorf("the arguments do not match %s", unitCommand)
	}
	return mentions("packaging/cached/nfpm.yaml", "/systemd/system/cached.service,")
}

func checkSudoedit(args []string) error {
	return mentions("packaging/cached/nfpm.yaml", "dst: "+strings.Join(args, " ")+", type: config")
}

func checkAdduser(args []string) error {
	if len(args) != 2 {
		return errors.New("only adding a user to a group is excused")
	}
	return mentions("packaging/cached/cached.service", "\nGroup="+args[1]+"\n")
}
