package e2e

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
)

// maxHead is the size of read buffers, which must hold a whole head.
const maxHead = 1 << 20

// A message is what a script can have expectations of: a request, a response,
// an admin reply or a file.
type message struct {
	status  int    // 0 where there is none
	head    string // as it was on the wire
	body    string // without chunking or gzip
	bodyErr error  // why the body ended early
	conn    int    // for a request, the number of the origin's connection that it came on
}

// peek waits until the unread input contains text, and returns the input up to its end.
func peek(r *bufio.Reader, text string) (string, error) {
	for {
		seen, _ := r.Peek(r.Buffered())
		if i := bytes.Index(seen, []byte(text)); i >= 0 {
			return string(seen[:i+len(text)]), nil
		}
		if more, err := r.Peek(len(seen) + 1); err != nil {
			return "", fmt.Errorf("%w after %.2000q", err, more)
		}
	}
}

func (m *message) readBody(body io.Reader) {
	data, err := io.ReadAll(body)
	if encoding, _ := m.field("Content-Encoding"); encoding == "gzip" && err == nil && len(data) > 0 {
		data, err = gunzip(data)
	}
	m.body, m.bodyErr = string(data), err
}

// gunzip accepts exactly one gzip member, as browsers do.
func gunzip(data []byte) ([]byte, error) {
	packed := bytes.NewReader(data)
	r, err := gzip.NewReader(packed)
	if err != nil {
		return nil, err
	}
	r.Multistream(false)
	plain, err := io.ReadAll(r)
	if err == nil && packed.Len() > 0 {
		err = errors.New("bytes follow the gzip stream")
	}
	return plain, err
}

// field returns a header, its lines joined by commas, or one of the pseudo-headers.
func (m *message) field(name string) (value string, ok bool) {
	switch name {
	case "":
		return m.body, true
	case ":head":
		return strings.ReplaceAll(m.head, "\r\n", "\n"), true
	case ":start":
		start, _, _ := strings.Cut(m.head, "\r\n")
		return start, true
	case ":size":
		return strconv.Itoa(len(m.body)), true
	case ":conn":
		return strconv.Itoa(m.conn), true
	}
	var values []string
	for line := range strings.Lines(m.head) {
		if key, value, _ := strings.Cut(line, ":"); strings.EqualFold(key, name) {
			values = append(values, strings.TrimSpace(value))
		}
	}
	return strings.Join(values, ", "), values != nil
}

func (m *message) String() string {
	return fmt.Sprintf("%.4000s%.4000s", strings.ReplaceAll(m.head, "\r\n", "\n"), m.body)
}

// check tests expectations. Unless they say otherwise, a status must be 200 and
// the body must be whole.
func (m *message) check(expectations []string) error {
	var problems []error
	wantStatus, wantCut := 200, false
	for _, e := range expectations {
		if status, err := strconv.Atoi(e); err == nil {
			wantStatus = status
		} else if e == "cut" {
			wantCut = true
		} else {
			problems = append(problems, m.checkOne(e))
		}
	}
	if m.status != 0 && m.status != wantStatus {
		problems = append(problems, fmt.Errorf("status %d, want %d", m.status, wantStatus))
	}
	switch {
	case wantCut && !errors.Is(m.bodyErr, io.ErrUnexpectedEOF) && !isReset(m.bodyErr):
		problems = append(problems, errors.Join(errors.New("the body was not cut short"), m.bodyErr))
	case !wantCut && m.bodyErr != nil:
		problems = append(problems, fmt.Errorf("reading the body: %w", m.bodyErr))
	}
	if err := errors.Join(problems...); err != nil {
		return fmt.Errorf("%w\n%s", err, m)
	}
	return nil
}

var comparison = regexp.MustCompile(`(?s)^(!?)(:?[\w-]*)(?:([=~])(.*))?$`)

func (m *message) checkOne(expectation string) error {
	switch expectation {
	case "hit": // The second number is the fetch that made the object.
		expectation = `X-Varnish~^\d+ \d+$`
	case "miss":
		expectation = `X-Varnish~^\d+$`
	}
	parts := comparison.FindStringSubmatch(expectation)
	if parts == nil {
		return finalError{fmt.Errorf("malformed expectation %q", expectation)}
	}
	negated, name, operator, operand := parts[1] == "!", parts[2], parts[3], parts[4]
	value, holds := m.field(name)
	switch operator {
	case "=":
		holds = holds && value == unescape(operand)
	case "~":
		pattern, err := regexp.Compile("(?m)" + operand)
		if err != nil {
			return finalError{err}
		}
		holds = holds && pattern.MatchString(value)
	}
	if holds == negated {
		return fmt.Errorf("want %.200s, have %.200q", expectation, value)
	}
	return nil
}

var escape = regexp.MustCompile(`\\([rnt\\]|x[[:xdigit:]]{2})`)

// unescape decodes \r, \n, \t, \\ and \xHH, and leaves other backslashes alone.
func unescape(text string) string {
	return escape.ReplaceAllStringFunc(text, func(sequence string) string {
		b, _, _, _ := strconv.UnquoteChar(sequence, 0)
		return string([]byte{byte(b)})
	})
}
