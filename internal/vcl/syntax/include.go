package syntax

import (
	"path"
	"strings"
)

// Limits on the text of one program.
const (
	// MaxSourceBytes bounds the main file and all its includes together.
	MaxSourceBytes = 16 << 20
	// MaxFiles bounds how many includes are read, counting repeats.
	MaxFiles = 10_000
	// MaxIncludeDepth bounds includes within includes.
	MaxIncludeDepth = 64
)

// stream yields the tokens of a file with its includes expanded. It panics
// with an *Error at the first fault.
type stream struct {
	loader Loader
	files  []*File
	bytes  int
	open   []openFile // the file being read is last
	// reading stays set when next panics.
	reading bool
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
	case s.bytes > MaxSourceBytes:
		panic(Errorf(at, "VCL source is larger than the limit of %d bytes.", MaxSourceBytes))
	case len(s.files) > MaxFiles:
		panic(Errorf(at, "More than %d files are included.", MaxFiles))
	case len(s.open) > MaxIncludeDepth:
		panic(Errorf(at, "Includes are nested more than %d deep.", MaxIncludeDepth))
	}
	s.files = append(s.files, file)
	s.open = append(s.open, openFile{scanner: scanner{file: file}})
}

// drain reads to the end and returns the first fault, unless there was one already.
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
			if err != nil {
				panic(Errorf(top.directive, "%v", err))
			}
			top.pending = top.pending[1:]
			s.push(file, top.directive.Span)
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
	if glob {
		var err error
		if from.pending, err = s.loader.glob(name); err != nil {
			panic(Errorf(token, "glob pattern is not valid: %v", err))
		}
		if len(from.pending) == 0 {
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
