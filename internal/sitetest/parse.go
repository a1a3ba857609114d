// Package sitetest is the command "cached test": it runs a site's own cases against its VCL.
//
// Each case gets an empty cache of its own, behind the daemon's own server and proxy. Clients
// and origins are pipes within the process, and no name is looked up.
package sitetest

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"cached/internal/backend"
	"cached/internal/base/lookalike"
	"cached/internal/base/textfile"
	"cached/internal/invalidate"
	"cached/internal/param"
	"cached/internal/wire/endpoint"
	"cached/internal/wire/header"
)

// maxLine bounds a line of a file of cases.
const maxLine = 1 << 20

// A script is a file of cases.
type script struct {
	file   string
	vcl    string
	labels [][2]string // a name and a file
	params *param.Table
	// shared are the steps before the first case, with which every case starts.
	shared []step
	cases  []testCase
}

type testCase struct {
	title   string
	line    int
	steps   []step
	expects bool
}

// A step acts on a site. Its error fails the case.
type step struct {
	line int
	run  func(*site) error
}

// A message is the part of a request or of an origin's response that later lines add to.
type message struct {
	header header.List
	body   []string
}

type parser struct {
	script
	line int
	// message is what a header or a body line adds to, or nil.
	message *message
	// asked says that this case has sent a request.
	asked bool
}

func parse(file string, in io.Reader, params *param.Table) (*script, error) {
	p := &parser{script: script{file: file, vcl: strings.TrimSuffix(file, filepath.Ext(file)) + ".vcl", params: params}}
	lines := bufio.NewScanner(textfile.NewReader(in))
	lines.Buffer(nil, maxLine)
	for lines.Scan() {
		p.line++
		if err := p.parseLine(strings.TrimFunc(lines.Text(), unicode.IsSpace)); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", file, p.line, err)
		}
	}
	if err := lines.Err(); err != nil {
		return nil, fmt.Errorf("%s:%d: %w", file, p.line+1, err)
	}
	if len(p.cases) == 0 {
		return nil, fmt.Errorf(`%s: it has no line that starts with "case"`, file)
	}
	for _, c := range p.cases {
		if !c.expects {
			return nil, fmt.Errorf("%s:%d: the case expects nothing", file, c.line)
		}
	}
	return &p.script, nil
}

func cutWord(text string) (word, rest string) {
	if end := strings.IndexFunc(text, unicode.IsSpace); end >= 0 {
		return text[:end], strings.TrimLeftFunc(text[end:], unicode.IsSpace)
	}
	return text, ""
}

var method = regexp.MustCompile(`^[A-Z][A-Z_-]*$`)

// isKeyword reports whether a line that looks like a header was meant as a step.
func isKeyword(name, value string) bool {
	switch strings.ToLower(name) {
	case "case", "wait", "body", "ban", "tag.purge":
		return true
	case "expect":
		return !header.EqualFold(value, "100-continue")
	case "origin":
		return value != "null" && !strings.Contains(value, "://")
	}
	return false
}

func (p *parser) parseLine(line string) error {
	if strings.Contains(line, "\r") {
		return errors.New("the lines end in a carriage return alone. Save the file with Unix or Windows line ends")
	}
	word, rest := cutWord(line)
	name, _, isHeader := strings.Cut(word, ":")
	if c, found := lookalike.Invisible(line); found && word != "body" && !strings.HasPrefix(line, "#") {
		return fmt.Errorf("the line holds %v", c)
	}
	switch {
	case line == "" || line[0] == '#':
		return nil
	case isHeader && isKeyword(name, rest):
		return fmt.Errorf("write %q in small letters and without a colon", strings.ToLower(name))
	case (isHeader || word == "body") && p.message == nil:
		return errors.New("a header or a body must follow a request or an origin line")
	case isHeader && header.IsToken(name):
		p.message.header.Add(name, header.Trim(line[len(name)+1:]))
		return nil
	case word == "body":
		p.message.body = append(p.message.body, rest)
		return nil
	}
	p.message = nil
	switch word {
	case "vcl", "label", "param":
		return p.setting(word, rest)
	case "case":
		p.cases, p.asked = append(p.cases, testCase{title: rest, line: p.line}), false
		return nil
	case "origin":
		return p.origin(rest)
	case "expect":
		return p.expect(rest)
	case "wait":
		d, err := param.ParseDuration(rest)
		p.add(func(s *site) error {
			s.cache.Age(d)
			return nil
		})
		return err
	case "ban":
		p.add(func(s *site) error { return s.invalidate(invalidate.Op{Kind: invalidate.Ban, Text: rest}) })
		return nil
	case "tag.purge":
		p.add(func(s *site) error {
			return s.invalidate(invalidate.Op{Kind: invalidate.TagPurge, Words: []string{rest}})
		})
		return nil
	case "backend":
		name, health := cutWord(rest)
		if _, ok := backend.ParseAdminHealth(health); !ok {
			return errors.New("write: backend NAME sick, or healthy")
		}
		p.add(func(s *site) error { return s.vcls.Backends().SetHealth(name, health) })
		return nil
	}
	if !method.MatchString(word) {
		return fmt.Errorf("%q starts no line; a line starts with case, origin, expect, body, wait, ban, tag.purge, backend, vcl, label, param, a method in capitals or a header", word)
	}
	return p.request(word, rest)
}

func (p *parser) add(run func(*site) error) {
	steps := &p.shared
	if len(p.cases) > 0 {
		steps = &p.cases[len(p.cases)-1].steps
	}
	*steps = append(*steps, step{p.line, run})
}

func (p *parser) setting(word, rest string) error {
	beside := func(name string) string {
		if filepath.IsAbs(name) {
			return name
		}
		return filepath.Join(filepath.Dir(p.file), name)
	}
	name, value := cutWord(rest)
	switch {
	case len(p.cases) > 0:
		return fmt.Errorf("%s is for the whole file, so it must come before the first case", word)
	case name == "" || word != "vcl" && value == "":
		return errors.New("write: vcl FILE, label NAME FILE, or param NAME VALUE")
	case word == "param":
		return p.params.Set(name, value)
	case word == "label":
		p.labels = append(p.labels, [2]string{name, beside(value)})
	default:
		p.vcl = beside(rest)
	}
	return nil
}

func (p *parser) origin(rest string) error {
	m := &mock{url: "*"}
	if strings.HasPrefix(rest, "/") {
		m.url, rest = cutWord(rest)
	}
	status, err := strconv.Atoi(rest)
	m.down = rest == "down"
	if !m.down && (err != nil || status < 200 || status > 999) {
		return errors.New("write: origin [URL] STATUS, or origin [URL] down")
	}
	m.status, p.message = status, &m.message
	p.add(func(s *site) error {
		s.origin.add(m)
		return nil
	})
	return nil
}

// visitor is the address of a client unless the case gives one. It is from a range for documentation.
const visitor = "203.0.113.1"

func (p *parser) request(method, rest string) error {
	url, rest := cutWord(rest)
	word, from := cutWord(rest)
	if !strings.HasPrefix(url, "/") && !strings.HasPrefix(url, "http://") && !strings.HasPrefix(url, "https://") || word != "" && (word != "from" || from == "") {
		return errors.New("write: METHOD URL [from ADDRESS], with a URL that starts with / or http")
	}
	addresses, err := endpoint.Endpoint{Host: cmp.Or(from, visitor)}.Resolve(context.Background(), endpoint.Offline{})
	if err != nil {
		return fmt.Errorf("from %s: %w", from, err)
	}
	r := &request{method: method, url: url, from: netip.AddrPortFrom(addresses[0].Addr(), clientPort)}
	p.message, p.asked = &r.message, true
	p.add(func(s *site) error { return s.send(r) })
	return nil
}

func (p *parser) expect(text string) error {
	if len(p.cases) == 0 || !p.asked {
		return errors.New("expect must follow a request of its case")
	}
	check, err := parseExpectation(text)
	p.cases[len(p.cases)-1].expects = true
	p.add(func(s *site) error { return check(s.last) })
	return err
}
