package syntax

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"strings"

	"cached/internal/base/fspath"
	"cached/internal/base/textfile"
)

// Loader finds and reads VCL files.
type Loader struct {
	// FS is the file system from its root. Nil means the operating system's.
	FS fs.FS
	// Path lists the directories in which a relative name is sought (vcl_path).
	Path []string
	// BareNames refuses any name with a slash (vcc_unsafe_path=off).
	BareNames bool
}

// Load reads the file with that name. The File is named by where it was found.
func (l Loader) Load(name string) (*File, error) {
	if l.BareNames && strings.Contains(name, "/") {
		return nil, fmt.Errorf("VCL filename '%s' is unsafe.", name) //nolint:staticcheck,revive // Varnish's sentence.
	}
	candidates := []string{name}
	if !path.IsAbs(name) && len(l.Path) > 0 {
		candidates = nil
		for _, dir := range l.Path {
			candidates = append(candidates, strings.TrimSuffix(dir, "/")+"/"+name)
		}
	}
	for _, candidate := range candidates {
		text, err := l.read(candidate)
		if err == nil {
			return &File{Name: candidate, Text: text}, nil
		}
		if !errors.Is(err, fs.ErrNotExist) {
			return nil, unreadable(candidate, err)
		}
	}
	return nil, unreadable(name, errors.New("no such file or directory"))
}

func unreadable(name string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	reason := err.Error()
	if errors.Is(err, fs.ErrPermission) { // which puzzles an operator who is root
		reason += fmt.Sprintf(" to user %d, as whom the daemon runs", os.Geteuid())
	}
	return fmt.Errorf("Cannot read file '%s' (%s%s)", name, strings.ToUpper(reason[:1]), reason[1:]) //nolint:staticcheck // Varnish's sentence.
}

// locate returns the file system and the name's place in it.
func (l Loader) locate(name string) (fs.FS, string) {
	fsys := l.FS
	if fsys == nil {
		fsys = os.DirFS("/")
	}
	return fsys, path.Join(".", l.absolute(name))
}

func (l Loader) absolute(name string) string {
	if l.FS == nil {
		if absolute, err := fspath.Abs(name); err == nil {
			return absolute
		}
	}
	return path.Join("/", name)
}

func (l Loader) read(name string) (string, error) {
	fsys, name := l.locate(name)
	info, err := fs.Stat(fsys, name)
	switch {
	case err != nil:
		return "", err
	case info.IsDir():
		return "", errors.New("is a directory")
	case info.Mode()&(fs.ModeNamedPipe|fs.ModeSocket) != 0:
		// Opening a pipe could block the admin command for good.
		return "", errors.New("not a regular file")
	}
	f, err := fsys.Open(name)
	if err != nil {
		return "", err
	}
	defer f.Close()
	var text strings.Builder
	if _, err := io.Copy(&text, io.LimitReader(textfile.NewReader(f), MaxSourceBytes+1)); err != nil {
		return "", err
	}
	if text.Len() > MaxSourceBytes {
		return "", fmt.Errorf("larger than the limit of %d bytes", MaxSourceBytes)
	}
	return text.String(), nil
}

// glob returns the absolute names that match, in order. As in a shell, a
// wildcard does not match a leading dot.
func (l Loader) glob(pattern string) ([]string, error) {
	fsys, pattern := l.locate(strings.ReplaceAll(pattern, "[!", "[^"))
	matches, err := fs.Glob(fsys, pattern)
	var names []string
	for _, match := range matches {
		if !strings.HasPrefix(path.Base(match), ".") || strings.HasPrefix(path.Base(pattern), ".") {
			names = append(names, "/"+match)
		}
	}
	return names, err
}
