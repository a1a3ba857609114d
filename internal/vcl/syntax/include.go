package syntax

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"cached/internal/base/fspath"
	"cached/internal/base/textfile"
)

// Limits on the text of one program.
const (
	// maxSourceBytes bounds the main file and all its includes together.
	maxSourceBytes = 16 << 20
	// maxFiles bounds how many includes are read, counting repeats.
	maxFiles = 10_000
	// maxIncludeDepth bounds includes within includes.
	maxIncludeDepth = 64
)

// stream yields the tokens of a file with its includes expanded. It panics
// with an *Error at the first error.
type stream struct {
	loader Loader
	files  []*File
	bytes  int
	open   []openFile // the file being read is last
	// reading stays set when next panics.
	reading bool
	// lenient passes over includes that cannot be read.
	lenient bool
}

type openFile struct {
	scanner
	// pending holds the files that the include statement at directive has yet
	// to bring in.
	pending   []string
	directive Token
}

func (s *stream) push(file *File, at Span) {
	for _, outer := range s.open {
		if outer.file.Name == file.Name {
			panic(Errorf(at, "Recursive use of file \"%s\"", file.Name))
		}
	}
	s.bytes += len(file.Text)
	switch {
	case s.bytes > maxSourceBytes:
		panic(Errorf(at, "VCL source is larger than the limit of %d bytes.", maxSourceBytes))
	case len(s.files) > maxFiles:
		panic(Errorf(at, "More than %d files are included.", maxFiles))
	case len(s.open) > maxIncludeDepth:
		panic(Errorf(at, "Includes are nested more than %d deep.", maxIncludeDepth))
	}
	s.files = append(s.files, file)
	s.open = append(s.open, openFile{scanner: scanner{file: file}})
}

// drain reads to the end and returns the first error, unless there was one already.
func (s *stream) drain() (err error) {
	defer Catch(&err)
	for more := len(s.open) > 0 && !s.reading; more; {
		more = s.next().Kind != EOF
	}
	return nil
}

func (s *stream) next() Token {
	s.reading = true
	for {
		top := &s.open[len(s.open)-1]
		if len(top.pending) > 0 {
			file, err := s.loader.Load(top.pending[0])
			if err != nil && !s.lenient {
				panic(Errorf(top.directive, "%v", err))
			}
			top.pending = top.pending[1:]
			if err == nil {
				s.push(file, top.directive.Span)
			}
			continue
		}
		switch token := top.mustNext(); {
		case token.Is("include"):
			s.include(top)
		case token.Kind == EOF && len(s.open) > 1:
			s.open = s.open[:len(s.open)-1]
		default:
			s.reading = false
			return token
		}
	}
}

func (s *scanner) mustNext() Token {
	token, err := s.next()
	if err != nil {
		panic(err)
	}
	return token
}

// include reads the rest of an include statement and queues the files it names.
func (s *stream) include(from *openFile) {
	glob := false
	token := from.mustNext()
	for ; token.Kind == Plus || token.Kind == Minus; token = from.mustNext() {
		flag := newFlag(token, from.mustNext())
		if !flag.Name.Is("glob") {
			panic(Errorf(flag.Name, "Unknown include flag:"))
		}
		glob = flag.On
	}
	if token.Kind != String {
		panic(Errorf(token, "include not followed by string constant."))
	}
	if from.mustNext().Kind != Semicolon {
		panic(Errorf(token, "include <string> not followed by semicolon."))
	}
	name := token.Text
	if strings.HasPrefix(name, "./") {
		if !path.IsAbs(from.file.Name) {
			panic(Errorf(token, `include "./xxxxx"; needs absolute filename of including file.`))
		}
		dir, _ := path.Split(from.file.Name)
		name = s.loader.absolute(dir + name)
	}
	from.directive, from.pending = token, []string{name}
	if glob && s.loader.GlobsNeedPath && !path.IsAbs(name) {
		panic(Errorf(token, "+glob can only be used with absolute paths or relative paths starting with './'"))
	}
	if glob {
		var err error
		from.pending, err = s.loader.glob(name)
		if err != nil {
			panic(Errorf(token, "glob pattern is not valid: %v", err))
		}
		if len(from.pending) == 0 && !s.lenient {
			panic(Errorf(token, "glob pattern matched no files."))
		}
	}
}

func newFlag(sign, name Token) Flag {
	if name.Start != sign.End || name.Kind != Ident {
		panic(Errorf(sign, "Expected a flag at:"))
	}
	return Flag{Name: name, On: sign.Kind == Plus}
}

// Loader finds and reads VCL files.
type Loader struct {
	// FS is the file system from its root. Nil means the operating system's.
	FS fs.FS
	// Path lists the directories in which a relative name is sought (vcl_path).
	Path []string
	// BareNames refuses any name with a slash (vcc_unsafe_path=off).
	BareNames bool
	// GlobsNeedPath refuses a pattern that would start from the working directory.
	GlobsNeedPath bool
	// Given, unless nil, has texts by absolute name, which are used in place of those files.
	Given map[string]string
	// OnlyGiven says that there are no other files.
	OnlyGiven bool
}

// Load reads the file with that name. The File is named by where it was found.
func (l Loader) Load(name string) (*File, error) {
	if _, given := l.Given[name]; !given && l.BareNames && strings.Contains(name, "/") {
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
	if text, ok := l.Given[name]; ok {
		return text, nil
	} else if l.OnlyGiven {
		return "", fs.ErrNotExist
	}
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
	if _, err := io.Copy(&text, io.LimitReader(textfile.NewReader(f), maxSourceBytes+1)); err != nil {
		return "", err
	}
	if text.Len() > maxSourceBytes {
		return "", fmt.Errorf("larger than the limit of %d bytes", maxSourceBytes)
	}
	return text.String(), nil
}

// glob returns the absolute names that match, in order. As in a shell, a
// wildcard does not match a leading dot.
func (l Loader) glob(pattern string) ([]string, error) {
	fsys, pattern := l.locate(strings.ReplaceAll(pattern, "[!", "[^"))
	matches, err := fs.Glob(fsys, pattern)
	var names, given []string
	for _, match := range matches {
		if !strings.HasPrefix(path.Base(match), ".") || strings.HasPrefix(path.Base(pattern), ".") {
			names = append(names, "/"+match)
		}
	}
	for name := range l.Given {
		if matched, _ := path.Match("/"+pattern, name); matched {
			given = append(given, name)
		}
	}
	if given != nil { // They are all that the pattern matched where they come from.
		return slices.Sorted(slices.Values(given)), err
	}
	return names, err
}

// Bundle reads a file and what it includes, for [Loader].Given elsewhere. It looks for bare
// names beside the file. It passes over includes that are missing and over mistakes, which are for the compiler there.
func Bundle(name string) (main string, texts map[string]string, err error) {
	var loader Loader
	main = loader.absolute(name)
	loader.Path = []string{path.Dir(main)}
	file, err := loader.Load(main)
	if err != nil {
		return "", nil, err
	}
	s := &stream{loader: loader, lenient: true}
	s.push(file, Span{})
	_ = s.drain()
	texts = make(map[string]string)
	for _, file := range s.files {
		texts[file.Name] = file.Text
	}
	return main, texts, nil
}
