package logview

import (
	"regexp"
	"slices"
	"strings"

	"cached/internal/observe/txlog"
)

// hidden stands for a value that is masked.
const hidden = "(hidden)"

const (
	// minSecret is the length from which a value is also masked where VCL has copied it.
	minSecret  = 8
	maxSecrets = 64
)

// secretWords are in the names of headers and parameters that hold credentials.
var secretWords = [...]string{
	"authorization", "auth-", "-auth", "token", "secret", "passw", "credential", "csrf", "xsrf", "nonce", "session", "sessid", "signature",
	"api-key", "api_key", "apikey", "purge-key", "access-key", "access_key", "form_key",
}

func namesSecret(lowerName string) bool {
	return lowerName == "key" || lowerName == "pwd" || lowerName == "auth" ||
		slices.ContainsFunc(secretWords[:], func(word string) bool { return strings.Contains(lowerName, word) })
}

var (
	// parameter finds a parameter of a query, in a URL or in a header that holds one.
	parameter = regexp.MustCompile(`[?&;]([\w.%\[\]-]+)=([^&;\s#]+)`)
	// quotedCredential finds a credential in text that is not a header line of its own.
	quotedCredential = regexp.MustCompile(`(?is)(cookie|authorization)(["']?\s*(?::|[=!]=|!?~)).*`)
)

// A masker masks the records of one group, and keeps the values that it has found.
type masker struct{ secrets []string }

func mask(g *Group) {
	var m masker
	for _, t := range g.Transactions {
		for i := range t.Records {
			t.Records[i].Text = m.record(t.Records[i])
		}
	}
	// A short one may be part of a long one.
	slices.SortFunc(m.secrets, func(a, b string) int { return len(b) - len(a) })
	for _, t := range g.Transactions {
		for i := range t.Records {
			if r := &t.Records[i]; mayHoldCopy(r.Tag) {
				for _, secret := range m.secrets {
					r.Text = strings.ReplaceAll(r.Text, secret, hidden)
				}
			}
		}
	}
}

// mayHoldCopy reports whether VCL can put a header's value in such a record.
func mayHoldCopy(tag txlog.Tag) bool {
	return tag.IsField() || tag == txlog.VCLLog || tag == txlog.VCLError || tag == txlog.Hash || tag == txlog.Debug
}

func (m *masker) record(r Record) string {
	switch r.Tag {
	case txlog.BogoHeader, txlog.HTTPGarbage, txlog.LostHeader, txlog.CLI, txlog.VCLLog, txlog.VCLError, txlog.Error:
		return m.query(quotedCredential.ReplaceAllString(r.Text, "$1$2 "+hidden))
	case txlog.ReqURL, txlog.BereqURL, txlog.Hash:
		return m.query(r.Text)
	default:
	}
	name, value, found := strings.Cut(r.Text, ": ")
	if !found || !r.Tag.IsField() || value == "" {
		return r.Text
	}
	switch lower := strings.ToLower(name); {
	case lower == "set-cookie":
		first, attributes, more := strings.Cut(value, ";")
		if more {
			attributes = ";" + attributes
		}
		return name + ": " + m.cookies(first) + attributes
	case strings.Contains(lower, "cookie"):
		return name + ": " + m.cookies(value)
	case namesSecret(lower):
		return name + ": " + m.hide(value[strings.LastIndexByte(value, ' ')+1:])
	}
	return m.query(r.Text)
}

func (m *masker) hide(value string) string {
	if len(value) >= minSecret && len(m.secrets) < maxSecrets && !slices.Contains(m.secrets, value) {
		m.secrets = append(m.secrets, value)
	}
	return hidden
}

// cookies keeps the names, by which a reader can tell why a request was passed.
func (m *masker) cookies(list string) string {
	pairs := strings.Split(list, ";")
	for i, pair := range pairs {
		name, value, named := strings.Cut(pair, "=")
		switch {
		case named && strings.Trim(value, "=") != "":
			pairs[i] = name + "=" + m.hide(value)
		case strings.TrimSpace(pair) != "" && (!named || len(name) >= 2*minSecret): // as in base64
			pairs[i] = m.hide(strings.TrimSpace(pair))
		}
	}
	return strings.Join(pairs, ";")
}

func (m *masker) query(text string) string {
	if !strings.Contains(text, "?") {
		return text
	}
	return parameter.ReplaceAllStringFunc(text, func(pair string) string {
		if name, value, _ := strings.Cut(pair, "="); namesSecret(strings.ToLower(name[1:])) {
			return name + "=" + m.hide(value)
		}
		return pair
	})
}
