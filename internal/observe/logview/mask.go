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
	"api-key", "api_key", "apikey", "purge-key", "fastly-key", "access-key", "access_key", "form_key",
}

// secretNames are too short to look for within a name.
var secretNames = [...]string{"key", "pwd", "auth", "sid"}

// neverCopied are the headers whose long values are their own.
var neverCopied = [...]string{"host", "etag", "if-none-match", "user-agent"}

func namesSecret(lowerName string) bool {
	return slices.Contains(secretNames[:], lowerName) ||
		slices.ContainsFunc(secretWords[:], func(word string) bool { return strings.Contains(lowerName, word) })
}

var (
	// parameter finds the name before a value, as in a query or a list of cookies. A URL
	// within a query has its separators encoded.
	parameter = regexp.MustCompile(`(?i)([\w.%\[\]-]+?)(=|%3D)`)
	// parameterValue finds the value that follows.
	parameterValue = regexp.MustCompile(`^[^&;\s#]+`)
	// orderKey finds WooCommerce's key to an order, which goes by many names.
	orderKey = regexp.MustCompile(`\bwc_order_\w+`)
	// opaque finds a word that looks like a session's id or a token.
	opaque = regexp.MustCompile(`[\w-]*([[:alnum:]]{16}|[[:xdigit:]]{8}(-[[:xdigit:]]{4}){4})[\w-]*`)
	// quotedCredential finds a credential in text that is not a header line of its own.
	quotedCredential = regexp.MustCompile(`(?is)(cookie|authorization)(["']?\s*(?::|[=!]=|!?~)).*`)
)

// A masker masks the records of one group, and keeps the values that it has found.
type masker struct {
	// cutAt is the length from which a record may have lost its end.
	cutAt   int
	secrets []string
	// unsure says that the client may have sent a secret that is not among them.
	unsure bool
}

func mask(g *Group, cutAt int) {
	m := masker{cutAt: cutAt, unsure: !slices.ContainsFunc(g.Transactions, hasClientHead)}
	for _, t := range g.Transactions {
		for i := range t.Records {
			t.Records[i].Text = m.record(t.Records[i])
		}
	}
	// A short one may be part of a long one.
	slices.SortFunc(m.secrets, func(a, b string) int { return len(b) - len(a) })
	for _, t := range g.Transactions {
		afterVCL := !hasClientHead(t)
		for i := range t.Records {
			r := &t.Records[i]
			afterVCL = afterVCL || r.Tag == txlog.VCLCall
			if mayHoldCopy(r.Tag) {
				r.Text = m.copies(*r, afterVCL)
			}
		}
	}
}

// hasClientHead reports whether t has the headers as a client sent them.
func hasClientHead(t *Transaction) bool {
	return t.reason == "rxreq" && slices.ContainsFunc(t.Records, func(r Record) bool { return r.Tag == txlog.ReqHeader })
}

// copies masks the secrets in a record. If some are unknown, it masks all that looks
// like one in what VCL may have written.
func (m *masker) copies(r Record, afterVCL bool) string {
	text := r.Text
	for _, secret := range m.secrets {
		text = strings.ReplaceAll(text, secret, hidden)
	}
	if !m.unsure || !afterVCL {
		return text
	}
	name, value, found := strings.Cut(text, ": ")
	switch {
	case !found || !r.Tag.IsField():
		return opaque.ReplaceAllString(text, hidden)
	case slices.Contains(neverCopied[:], strings.ToLower(name)):
		return text
	}
	return name + ": " + opaque.ReplaceAllString(value, hidden)
}

// mayHoldCopy reports whether VCL can put a header's value in such a record.
func mayHoldCopy(tag txlog.Tag) bool {
	return tag.IsField() || tag == txlog.VCLLog || tag == txlog.VCLError || tag == txlog.Hash || tag == txlog.Debug
}

func (m *masker) record(r Record) string {
	switch r.Tag {
	case txlog.BogoHeader, txlog.HTTPGarbage, txlog.LostHeader:
		return opaque.ReplaceAllString(m.query(quotedCredential.ReplaceAllString(r.Text, "$1$2 "+hidden)), hidden)
	case txlog.CLI, txlog.VCLLog, txlog.VCLError, txlog.Error:
		return m.query(quotedCredential.ReplaceAllString(r.Text, "$1$2 "+hidden))
	case txlog.ReqURL, txlog.BereqURL, txlog.Hash:
		return m.query(r.Text)
	default:
	}
	name, value, found := strings.Cut(r.Text, ": ")
	if !found || !r.Tag.IsField() || value == "" {
		return r.Text
	}
	lower := strings.ToLower(name)
	if len(r.Text) >= m.cutAt && (strings.Contains(lower, "cookie") || namesSecret(lower)) {
		m.unsure = true
	}
	switch {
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
	switch {
	case len(value) < minSecret || slices.Contains(m.secrets, value):
	case len(m.secrets) == maxSecrets:
		m.unsure = true
	default:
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

// query masks the values that have a secret's name. A value may hold further pairs.
func (m *masker) query(text string) string {
	if !strings.ContainsAny(text, "=%_") {
		return text
	}
	var masked strings.Builder
	for text != "" {
		at := parameter.FindStringSubmatchIndex(text)
		if at == nil {
			break
		}
		name := strings.ToLower(text[at[2]:at[3]])
		if encoded := strings.LastIndexByte(name, '%'); encoded >= 0 && !strings.HasSuffix(name, "%5d") {
			name = name[min(encoded+len("%3f"), len(name)):]
		}
		masked.WriteString(text[:at[1]])
		text = text[at[1]:]
		if !namesSecret(name) {
			continue
		}
		if value := parameterValue.FindString(text); value != "" {
			masked.WriteString(m.hide(value))
			text = text[len(value):]
		}
	}
	return orderKey.ReplaceAllString(masked.String()+text, hidden)
}
