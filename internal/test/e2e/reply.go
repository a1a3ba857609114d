package e2e

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A reply is one response in an origin's file.
type reply struct {
	holds   []string // gates to pass before the head
	head    []string // the status line and the headers
	body    []piece
	hasBody bool

	raw, chunked, gzip, untilClose bool
	echo, close                    bool // what follows the response
}

// A piece of a body is some text, or a gate to pass before the next piece.
type piece struct{ text, gate string }

// parseReplies reads an origin's file into a sequence of replies for each URL.
func parseReplies(text string) (map[string][]*reply, error) {
	replies := make(map[string][]*reply)
	var r *reply
	for line := range strings.Lines(text) {
		line = strings.TrimRight(line, "\r\n")
		if urls, starts := strings.CutPrefix(line, "== "); starts {
			r = new(reply)
			for url := range strings.FieldsSeq(urls) {
				replies[url] = append(replies[url], r)
			}
		} else if r == nil {
			return nil, fmt.Errorf("%q comes before the first \"== URL\"", line)
		} else if err := r.addLine(line); err != nil {
			return nil, fmt.Errorf("%q: %w", line, err)
		}
	}
	return replies, nil
}

func (r *reply) addLine(line string) error {
	switch directive, argument, _ := strings.Cut(line, " "); {
	case directive == "@hold" && r.hasBody:
		r.body = append(r.body, piece{gate: argument})
	case directive == "@hold":
		r.holds = append(r.holds, argument)
	case directive == "@fill":
		n, err := strconv.Atoi(argument)
		r.body, r.hasBody = append(r.body, piece{text: strings.Repeat("x", max(n, 0))}), true
		return err
	case directive == "@raw":
		r.raw, r.hasBody = true, true
	case directive == "@chunked":
		r.chunked = true
	case directive == "@gzip":
		r.gzip = true
	case directive == "@until-close":
		r.untilClose, r.close = true, true
	case directive == "@echo":
		r.echo = true
	case directive == "@close":
		r.close = true
	case strings.HasPrefix(directive, "@"):
		return fmt.Errorf("unknown directive %s", directive)
	case line == "":
		r.hasBody = true
	case r.hasBody:
		r.body = append(r.body, piece{text: line})
	default:
		r.head = append(r.head, line)
	}
	return nil
}

var variable = regexp.MustCompile(`\$\{[\w.-]+\}`)

// expand replaces each ${name}. A bare $ is left to regular expressions.
func expand(text string, value func(name string) string) string {
	return variable.ReplaceAllStringFunc(text, func(v string) string { return value(v[2 : len(v)-1]) })
}

var bodilessStatus = regexp.MustCompile(`^HTTP/\S+ (1..|204|304)`)

// render returns what to send in answer to one request, in order.
func (r *reply) render(server string, headOnly bool, value func(name string) string) []piece {
	var wire []piece
	for _, gate := range r.holds {
		wire = append(wire, piece{gate: gate})
	}
	body := slices.Clone(r.body)
	if len(body) == 0 && !r.raw {
		body = []piece{{text: "v${n}"}}
	}
	for i := range body {
		body[i].text = expand(unescape(body[i].text), value)
	}
	if r.raw {
		return append(wire, body...)
	}

	head := slices.Clone(r.head)
	if len(head) == 0 || !strings.HasPrefix(head[0], "HTTP/") {
		head = slices.Insert(head, 0, "HTTP/1.1 200 OK")
	}
	head = append(head, "Server: "+server)
	if bodilessStatus.MatchString(head[0]) {
		body = nil
	} else {
		var framing []string
		framing, body = r.encode(body)
		head = append(head, framing...)
	}
	wire = append(wire, piece{text: expand(unescape(strings.Join(head, "\r\n")), value) + "\r\n\r\n"})
	if headOnly {
		return wire
	}
	return append(wire, body...)
}

// encode compresses and frames a body, and returns the headers that say how.
func (r *reply) encode(body []piece) (headers []string, encoded []piece) {
	if r.gzip {
		headers, body = append(headers, "Content-Encoding: gzip"), compress(body)
	}
	length := 0
	for i, p := range body {
		length += len(p.text)
		if r.chunked && p.text != "" {
			body[i].text = fmt.Sprintf("%x\r\n%s\r\n", len(p.text), p.text)
		}
	}
	switch {
	case r.chunked:
		return append(headers, "Transfer-Encoding: chunked"), append(body, piece{text: "0\r\n\r\n"})
	case r.untilClose:
		return headers, body
	}
	return append(headers, fmt.Sprintf("Content-Length: %d", length)), body
}

// compress makes one gzip stream that can be unpacked up to the end of each piece.
func compress(body []piece) []piece {
	var packed bytes.Buffer // Writes to it cannot fail.
	w := gzip.NewWriter(&packed)
	for i, p := range body {
		if p.text != "" {
			_, _ = io.WriteString(w, p.text)
			_ = w.Flush()
			body[i].text = string(packed.Next(packed.Len()))
		}
	}
	_ = w.Close()
	return append(body, piece{text: packed.String()})
}
