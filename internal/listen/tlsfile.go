package listen

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// maxTLSFileSize bounds the file of -A.
const maxTLSFileSize = 4 << 20

// A TLSFile is what the file of -A declares, in the notation of Varnish 9.0.
type TLSFile struct {
	Listeners    []Spec
	Certificates []Source
	// Notes name the settings that have no effect, or only a part of it.
	Notes []string
}

// A Frontend is how one https listener differs from the rest.
type Frontend struct {
	Policy Policy
	// OwnOnly keeps the certificates that belong to no listener from being matched by name.
	OwnOnly bool
	// AbortUnknown refuses a client that asks for a name which no certificate has.
	AbortUnknown bool
}

// A setting is "key = values", or "key = { block }".
type setting struct {
	line    int
	key     string
	value   string // several are joined by spaces
	isBlock bool
	block   []setting
}

// ReadTLSFile reads the file of -A. It opens no certificate.
func ReadTLSFile(r io.Reader) (*TLSFile, error) {
	text, err := readText(r, "it", maxTLSFileSize)
	if err != nil {
		return nil, err
	}
	s := &settingScanner{rest: string(text), line: 1}
	s.advance()
	settings, err := s.block(0)
	if err != nil {
		return nil, err
	}
	f := new(tlsFileReader)
	return &f.TLSFile, f.readTop(settings)
}

// A settingScanner is at one token: a word, a quoted string, a sign, or "" at the end.
type settingScanner struct {
	token, rest string
	line        int
}

var settingToken = regexp.MustCompile(`^((?:\s|#.*)*)("[^"\n]*"|[^\s"#={}]+|\S|$)`)

func (s *settingScanner) advance() {
	match := settingToken.FindStringSubmatch(s.rest)
	s.line += strings.Count(match[1], "\n")
	s.token, s.rest = match[2], s.rest[len(match[0]):]
}

func (s *settingScanner) atValue() bool {
	return !slices.Contains([]string{"", `"`, "=", "{", "}"}, s.token)
}

func (s *settingScanner) atKey() bool {
	next := *s
	next.advance()
	return s.atValue() && next.token == "="
}

func (s *settingScanner) expected(what string) error {
	return fmt.Errorf("line %d: expected %s, found %.40s", s.line, what, cmp.Or(s.token, "the end of the file"))
}

// block reads settings up to the end of the file, or within a block past its closing brace.
func (s *settingScanner) block(depth int) (settings []setting, err error) {
	const maxDepth = 2 // a pem-file in a frontend
	for s.atKey() {
		next := setting{line: s.line, key: s.token}
		s.advance()
		s.advance()
		switch {
		case s.token == "{" && depth < maxDepth:
			s.advance()
			next.isBlock = true
			next.block, err = s.block(depth + 1)
			if err != nil {
				return nil, err
			}
		case !s.atValue() || s.atKey():
			return nil, s.expected("a value for " + next.key)
		default:
			values := []string{strings.Trim(s.token, `"`)}
			for s.advance(); next.key == "tls-protos" && s.atValue() && !s.atKey(); s.advance() {
				values = append(values, strings.Trim(s.token, `"`))
			}
			next.value = strings.Join(values, " ")
		}
		settings = append(settings, next)
	}
	switch {
	case depth > 0 && s.token != "}":
		return nil, s.expected("'key = value' or '}'")
	case depth == 0 && s.token != "":
		return nil, s.expected("'key = value'")
	}
	s.advance()
	return settings, nil
}

type tlsFileReader struct {
	TLSFile
	unnamed int // frontends so far
}

// A reader takes the settings that it knows. Its note and its error lack the line.
type settingReader func(setting) (note string, err error)

var errUnknownKey = errors.New("there is no such setting here")

// each reads the settings of a block, which may have blocks only under the keys frontend and pem-file.
func (f *tlsFileReader) each(settings []setting, read settingReader) error {
	for _, s := range settings {
		if s.isBlock && s.key != "frontend" && s.key != "pem-file" {
			return fmt.Errorf("line %d: %s takes no block", s.line, s.key)
		}
		note, err := read(s)
		if err != nil {
			return fmt.Errorf("line %d: %s: %w", s.line, s.key, err)
		}
		if note != "" {
			f.Notes = append(f.Notes, fmt.Sprintf("line %d: %s", s.line, note))
		}
	}
	return nil
}

func (f *tlsFileReader) readTop(settings []setting) error {
	var shared Frontend
	var frontends []setting // They take the shared settings, wherever those stand.
	var certificates []Source
	err := f.each(settings, func(s setting) (string, error) {
		switch s.key {
		case "frontend":
			frontends = append(frontends, s)
			return "", nil
		case "pem-file":
			return "", f.readCertificate(s, &certificates)
		case "ecdh-curve":
			return shared.Policy.setCurves(cmp.Or(s.value, "auto"))
		}
		return shared.read(s)
	})
	if err != nil {
		return err
	}
	if frontends == nil {
		return errors.New("it declares no frontend")
	}
	f.addCertificates("", certificates)
	return f.each(frontends, func(s setting) (string, error) { return "", f.readFrontend(s, shared) })
}

// read takes the settings that the top level and a frontend share.
func (fe *Frontend) read(s setting) (note string, err error) {
	switch s.key {
	case "tls-protos":
		return fe.Policy.SetProtocols(s.value)
	case "sni-nomatch-abort":
		fe.AbortUnknown, err = parseSwitch(s.value)
		return "", err
	case "prefer-server-ciphers":
		on, err := parseSwitch(s.value)
		if on {
			note = NoteOnCipherOrder
		}
		return note, err
	}
	return fe.Policy.readCiphers(s)
}

func (p *Policy) readCiphers(s setting) (note string, err error) {
	switch {
	case s.key != "ciphers" && s.key != "ciphersuites":
		return "", errUnknownKey
	case s.value == "":
		return "", nil
	case s.key == "ciphers":
		return p.SetCiphers(s.value)
	}
	return CheckSuites(s.value)
}

func parseSwitch(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "on", "yes", "y", "true", "t":
		return true, nil
	case "off", "no", "n", "false", "f":
		return false, nil
	}
	return false, fmt.Errorf("use on or off, not %q", text)
}

func (f *tlsFileReader) readFrontend(frontend setting, fe Frontend) error {
	var host, port, name string
	var matchGlobal *bool
	var certificates []Source
	err := f.each(frontend.block, func(s setting) (_ string, err error) {
		switch s.key {
		case "host":
			host = s.value
		case "port":
			port = s.value
		case "name":
			name = s.value
		case "pem-file":
			err = f.readCertificate(s, &certificates)
		case "match-global-certs":
			matchGlobal = new(bool)
			*matchGlobal, err = parseSwitch(s.value)
		default:
			return fe.read(s)
		}
		return "", err
	})
	address := frontend.value
	switch {
	case err != nil:
		return err
	case !frontend.isBlock:
	case strings.HasPrefix(host, "/"):
		address = host
	case port == "":
		return errors.New("it needs a port")
	default:
		address = net.JoinHostPort(host, port)
	}
	if name == "" {
		name = "tls" + strconv.Itoa(f.unnamed)
		f.unnamed++
	}
	spec, err := ParseSpec(name + "=" + anyHost.ReplaceAllString(address, ":") + ",https")
	fe.OwnOnly = len(certificates) > 0
	if matchGlobal != nil {
		fe.OwnOnly = !*matchGlobal
	}
	spec.Frontend = fe
	f.Listeners = append(f.Listeners, spec)
	f.addCertificates(name, certificates)
	return err
}

var anyHost = regexp.MustCompile(`^(\*|\[\*\]):`)

func (f *tlsFileReader) readCertificate(pemFile setting, list *[]Source) error {
	source := Source{Pair: Pair{Cert: pemFile.value}}
	err := f.each(pemFile.block, func(s setting) (note string, _ error) {
		switch s.key {
		case "cert":
			source.Cert = s.value
		case "private-key":
			source.Key = s.value
		case "name":
			source.ID = s.value
		case "dhparam":
			note = noteOnDHParams
		default:
			return source.Policy.readCiphers(s)
		}
		return note, nil
	})
	switch {
	case source.Cert != "":
		*list = append(*list, source)
	case pemFile.isBlock && err == nil:
		return errors.New("it needs a cert")
	}
	return err
}

// addCertificates makes the last of a list the fallback.
func (f *tlsFileReader) addCertificates(frontend string, list []Source) {
	for i, source := range list {
		source.Frontend, source.Fallback = frontend, i == len(list)-1
		f.Certificates = append(f.Certificates, source)
	}
}
