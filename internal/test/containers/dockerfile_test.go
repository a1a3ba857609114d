//go:build linux

package containers

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
)

// An image is what the last stage of the Dockerfile makes.
type image struct {
	root                         string
	env                          []string
	user, workDir                string
	ports                        []string
	entrypoint, cmd, healthCheck []string
}

// basePrograms are this machine's, and stand in for the base image. Each is in an
// essential package of Debian, so the slim image has it.
var basePrograms = []string{"sh", "chmod", "chown", "id", "ln", "mkdir", "sleep", "stat"}

var builtImage = sync.OnceValues(func() (*image, error) {
	text, err := os.ReadFile(filepath.Join(repository, "Dockerfile"))
	if err != nil {
		return nil, err
	}
	stages := strings.Split(strings.ReplaceAll(string(text), "\\\n", ""), "\nFROM ")
	m := &image{root: filepath.Join(scratch, "image")}
	for line := range strings.Lines("FROM " + stages[len(stages)-1]) {
		instruction, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		if err := m.apply(instruction, rest); err != nil {
			return nil, fmt.Errorf("%s%w", line, err)
		}
	}
	return m, nil
})

func (m *image) apply(instruction, rest string) (err error) {
	switch instruction {
	case "", "#":
	case "FROM":
		err = m.layBase()
	case "COPY":
		err = m.copy(strings.Fields(rest))
	case "RUN":
		if !strings.HasPrefix(rest, "apt-get ") { // There is no network.
			_, err = output(m.env, "unshare", "--root", m.root, "/bin/sh", "-c", rest)
		}
	case "ENV":
		m.env = append(m.env, rest)
	case "WORKDIR":
		m.workDir = rest
	case "USER":
		m.user = rest
	case "EXPOSE":
		m.ports = strings.Fields(rest)
	case "ENTRYPOINT":
		err = json.Unmarshal([]byte(rest), &m.entrypoint)
	case "CMD":
		err = json.Unmarshal([]byte(rest), &m.cmd)
	case "HEALTHCHECK":
		err = json.Unmarshal([]byte(strings.TrimPrefix(rest, "CMD ")), &m.healthCheck)
	default:
		err = errors.New("the tests do not know this instruction")
	}
	return err
}

var library = regexp.MustCompile(`(/\S+) \(0x`)

func (m *image) layBase() (err error) {
	m.env = []string{"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
	for _, dir := range []string{"usr/bin", "usr/sbin", "var/lib", "tmp"} {
		err = errors.Join(err, os.MkdirAll(filepath.Join(m.root, dir), 0o755))
	}
	err = errors.Join(err,
		os.Chmod(m.root+"/tmp", os.ModeSticky|0o777),
		os.Symlink("usr/bin", m.root+"/bin"),
		writeFile(m.root+"/etc/passwd", "root:x:0:0::/root:/bin/sh\n"),
		writeFile(m.root+"/etc/group", "root:x:0:\n"))
	for _, name := range basePrograms {
		path, pathErr := exec.LookPath(name)
		err = errors.Join(err, pathErr, copyFile(path, m.root+"/usr/bin/"+name))
		needed, _ := output(nil, "ldd", path) // It fails for a static program.
		for _, match := range library.FindAllStringSubmatch(needed, -1) {
			err = errors.Join(err, copyFile(match[1], m.root+match[1]))
		}
	}
	return err
}

func copyFile(from, to string) error {
	if err := os.MkdirAll(filepath.Dir(to), 0o755); err != nil {
		return err
	}
	_, err := output(nil, "cp", "--dereference", from, to)
	return err
}

// copy takes a file or a directory's files, and a directory to put them in.
func (m *image) copy(args []string) (err error) {
	source, target := filepath.Join(repository, args[0]), m.root+args[len(args)-1]
	fromContext := args[0] != "--from=build"
	files := []string{source}
	switch {
	case !fromContext:
		files = []string{programsDir + "/cached", programsDir + "/cacheadm"}
	case !inBuildContext(args[0]):
		return errors.New(".dockerignore leaves it out")
	case strings.HasSuffix(args[0], "/"):
		files, err = filepath.Glob(source + "/*")
	}
	for _, file := range files {
		copied := target + filepath.Base(file)
		err = errors.Join(err, copyFile(file, copied))
		if fromContext { // as from a checkout under the strictest umask
			err = errors.Join(err, os.Chmod(copied, 0o600))
		}
	}
	return err
}

func inBuildContext(path string) bool {
	rules, _ := os.ReadFile(filepath.Join(repository, ".dockerignore")) // Without it, nothing is found.
	return slices.ContainsFunc(strings.Fields(string(rules)), func(rule string) bool {
		return strings.HasPrefix("!"+path+"/", rule+"/")
	})
}

func TestBuildContextHasEveryPackage(t *testing.T) {
	t.Parallel()
	packages, err := output(nil, "go", "list", "-deps", "cached/cmd/...")
	must(t, err)
	for name := range strings.FieldsSeq(packages) {
		if dir, ours := strings.CutPrefix(name, "cached/"); ours && !inBuildContext(dir) {
			t.Errorf(".dockerignore leaves out %s", dir)
		}
	}
}
