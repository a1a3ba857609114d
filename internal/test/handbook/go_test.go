package handbook

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// sourceDir is where the pages suppose the reader to keep this source.
const sourceDir = "/usr/local/src/cached"

// goTool builds the reader's own module, which lies outside this source.
func (s *site) goTool(args []string) error {
	source, err := os.Getwd()
	if err != nil {
		return err
	}
	switch text := strings.Join(args, " "); {
	case text == "mod tidy":
		// That may need the network, so our go.sum and -mod=mod stand in for it.
		return os.WriteFile(s.path("go.sum"), []byte(readFile(s.t, "go.sum")), 0o600)
	case text == "build":
		// The page's "replace" stays in go.mod, and the build reads a copy that leads here.
		moved := strings.ReplaceAll(readFile(s.t, s.path("go.mod")), "=> "+sourceDir+"\n", fmt.Sprintf("=> %q\n", source))
		if err := errors.Join(s.save("moved.mod", moved), os.Rename(s.path("go.sum"), s.path("moved.sum"))); err != nil {
			return err
		}
		args = []string{"build", "-modfile=moved.mod", "-mod=mod", "-trimpath", "-buildvcs=false"}
	case !strings.HasPrefix(text, "mod init ") && !strings.HasPrefix(text, "mod edit "):
		return fmt.Errorf("the test does not know where go %s leads", text)
	}
	cmd := exec.CommandContext(s.t.Context(), "go", args...)
	cmd.Dir = s.home
	cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0", "GOPROXY=off", "GOWORK=off")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return nil
}

// readersProgram runs what goTool has built. Its arguments are addresses of the daemon,
// absolute paths and plain words.
func (s *site) readersProgram(name string, args []string) (string, error) {
	args = slices.Clone(args)
	for i, arg := range args {
		switch {
		case filepath.IsAbs(arg):
			args[i] = s.path(arg)
		case strings.Contains(arg, ":"):
			args[i] = s.address(arg)
			if err := s.needDaemon(args[i]); err != nil {
				return "", err
			}
		}
	}
	return s.execute(s.path(name), args, "")
}

// Go on a page is either built by the page's commands, or part of an example that has its own test.
func TestGoIsBuilt(t *testing.T) {
	for _, p := range readPages(t) {
		builds := slices.ContainsFunc(p.blocks, func(b block) bool { return b.language == "sh" && strings.Contains(b.text, "go build\n") })
		for _, b := range p.blocks {
			if b.language != "go" || b.saveAs == "main.go" && builds {
				continue
			}
			if err := mentions("examples/*/main.go", b.text); err != nil {
				t.Errorf("%s:%d: %v", p.path, b.line, err)
			}
		}
	}
}
