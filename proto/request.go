package proto

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	"cached/internal/base/textfile"
)

// Limits on one request, in bytes.
const (
	MaxLine          = 16 << 20
	MaxDocument      = 16 << 20
	MaxAnonymousLine = 80 // before login; a quoted auth request takes 73
)

// Errors after which a [Reader] cannot tell where the next request starts.
var (
	ErrLineTooLong     = errors.New("request line too long")
	ErrDocumentTooLong = errors.New("here-document too long")
)

// Request is one command as a client wrote it.
type Request struct {
	// Line is the first line, without leading space or its ending.
	Line string
	// Words holds the command's name and its decoded arguments, of which a
	// here-document is the last.
	Words []string
	// Err is a syntaxError if Line could not be split. Words is then nil.
	Err error
	// Optional is set if Line starts with "-", which lets a start-up script
	// carry on after this command fails.
	Optional bool

	tail string // the here-document and its closing tag
}

// String returns the request as it goes on the wire.
func (r Request) String() string {
	if r.tail == "" {
		return r.Line + "\n"
	}
	return r.Line + "\n" + r.tail + "\n"
}

// Name returns the command's name, or "" if there is none.
func (r Request) Name() string {
	if len(r.Words) == 0 {
		return ""
	}
	return r.Words[0]
}

// Quits reports whether the request ends the session: it is quit or exit.
func (r Request) Quits() bool {
	return len(r.Words) == 1 && (r.Name() == "quit" || r.Name() == "exit")
}

// Sensitive reports whether the request is a login, even a mistyped one, and
// so must stay out of logs and histories.
func (r Request) Sensitive() bool {
	const auth = "auth"
	line := strings.TrimLeftFunc(r.Line, func(c rune) bool { return !unicode.IsLetter(c) })
	return r.Name() == auth || strings.EqualFold(line[:min(len(line), len(auth))], auth)
}

// Reader splits a stream into requests.
type Reader struct {
	// Anonymous applies the rules for a peer that has not logged in: lines of
	// at most [MaxAnonymousLine] bytes, and no here-documents.
	Anonymous bool
	// Grow, unless nil, is told each time that a request has become n bytes longer, in
	// steps of a few kilobytes. It may wait, and its error ends the reading.
	Grow func(n int) error

	src       *bufio.Reader
	script    bool
	endedInCR bool // of the latest line
}

// NewReader returns a Reader for a connection. A request that the end of the
// input cuts short is an error: half a ban can match far more than the whole.
func NewReader(r io.Reader) *Reader { return &Reader{src: bufio.NewReader(r)} }

// NewScriptReader returns a Reader for a file as an editor saved it. It need not
// end with a newline, and its lines that start with # are comments.
func NewScriptReader(r io.Reader) *Reader {
	return &Reader{src: bufio.NewReader(io.MultiReader(textfile.NewReader(r), strings.NewReader("\n"))), script: true}
}

// Next returns the next request, skipping blank lines. It waits for no input
// beyond that request. The error is [io.EOF] if the input ends between
// requests, and wraps [io.ErrUnexpectedEOF] if it ends within one.
func (r *Reader) Next() (Request, error) {
	var request Request
	for request.Line == "" {
		line, err := r.readLine()
		if err != nil {
			return Request{}, err
		}
		if !r.script || !IsComment(line) {
			request.Line = line
		}
	}
	text, optional := strings.CutPrefix(request.Line, "-")
	words, err := Split(text)
	request.Words, request.Err, request.Optional = words, err, optional

	if n := len(words); !r.Anonymous && opensDocument(words) {
		tag := words[n-1]
		if r.script {
			r.finishCRLF()
		}
		request.tail, err = r.readThrough(tag)
		if err != nil {
			return Request{}, err
		}
		words[n-2] = strings.TrimSuffix(request.tail, tag)
		request.Words = words[:n-1]
	}
	return request, nil
}

// IsComment reports whether a script skips the line.
func IsComment(line string) bool { return strings.HasPrefix(strings.TrimLeft(line, whiteSpace), "#") }

func opensDocument(words []string) bool {
	n := len(words)
	return n >= 2 && words[n-2] == "<<" && words[n-1] != ""
}

func endsLine(c byte) bool { return c == '\n' || c == '\r' }

func (r *Reader) readLine() (string, error) {
	limit := MaxLine
	if r.Anonymous {
		limit = MaxAnonymousLine
	}
	var line strings.Builder
	for {
		c, err := r.src.ReadByte()
		switch {
		case errors.Is(err, io.EOF) && line.Len() > 0:
			return "", fmt.Errorf("request has no line ending: %w", io.ErrUnexpectedEOF)
		case err != nil:
			return "", err
		case line.Len() == 0 && isSpace(c):
			continue
		case endsLine(c):
			r.endedInCR = c == '\r'
			return line.String(), nil
		case line.Len() == limit:
			return "", fmt.Errorf("%w: the limit is %d bytes", ErrLineTooLong, limit)
		}
		if err := r.add(&line, c); err != nil {
			return "", err
		}
	}
}

func (r *Reader) add(text *strings.Builder, c byte) error {
	const step = 4 << 10
	text.WriteByte(c)
	if r.Grow == nil || text.Len()%step != 0 {
		return nil
	}
	return r.Grow(step)
}

// finishCRLF skips the second half of a line ending, which would otherwise open
// a here-document with an empty line.
func (r *Reader) finishCRLF() {
	if next, _ := r.src.Peek(1); r.endedInCR && string(next) == "\n" {
		_, _ = r.src.Discard(1) // Peek has buffered it
	}
}

// readThrough reads a here-document, and returns it with its closing tag.
//
// The tag counts wherever a line ending follows it, even in mid-line. The byte
// that breaks a partial match does not begin a new one, so "EEOF" is not "EOF":
// a client must find the end exactly where Varnish does.
func (r *Reader) readThrough(tag string) (string, error) {
	var text strings.Builder
	matched := 0
	for {
		c, err := r.src.ReadByte()
		switch {
		case errors.Is(err, io.EOF) && strings.Contains(text.String(), tag):
			return "", fmt.Errorf("here-document has no closing %.40q, after which not even a space may follow on its line: %w", tag, io.ErrUnexpectedEOF)
		case errors.Is(err, io.EOF):
			return "", fmt.Errorf("here-document has no closing %.40q: %w", tag, io.ErrUnexpectedEOF)
		case err != nil:
			return "", err
		case matched == len(tag) && endsLine(c):
			return text.String(), nil
		case text.Len() == MaxDocument+len(tag):
			return "", fmt.Errorf("%w: the limit is %d bytes", ErrDocumentTooLong, MaxDocument)
		case matched < len(tag) && c == tag[matched]:
			matched++
		default:
			matched = 0
		}
		if err := r.add(&text, c); err != nil {
			return "", err
		}
	}
}
