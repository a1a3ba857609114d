package listen

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A Policy narrows or widens what a TLS handshake may agree on. What is zero stays as it is.
// Its setters take OpenSSL's notation, and return a note on whatever Go's TLS cannot follow.
type Policy struct {
	MinVersion, MaxVersion uint16
	Ciphers                []uint16 // for TLS 1.2 and older
	Curves                 []tls.CurveID
}

// Notes on settings that are accepted, and change nothing.
const (
	NoteOnCipherOrder = "the preference for the server's order of ciphers has no effect: Go's TLS picks by the hardware of both sides"
	noteOnDHParams    = "dhparam has no effect: Go's TLS has no DHE, only ECDHE"
)

// over returns p with its gaps filled from base.
func (p Policy) over(base Policy) Policy {
	if p.MinVersion == 0 {
		p.MinVersion, p.MaxVersion = base.MinVersion, base.MaxVersion
	}
	if p.Ciphers == nil {
		p.Ciphers = base.Ciphers
	}
	if p.Curves == nil {
		p.Curves = base.Curves
	}
	return p
}

// apply returns a changed copy of a configuration, or nil if p changes nothing.
func (p Policy) apply(base *tls.Config) *tls.Config {
	if p.MinVersion == 0 && p.Ciphers == nil && p.Curves == nil {
		return nil
	}
	config := base.Clone()
	config.MinVersion, config.MaxVersion = cmp.Or(p.MinVersion, base.MinVersion), p.MaxVersion
	config.CipherSuites, config.CurvePreferences = p.Ciphers, p.Curves
	return config
}

func splitNames(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ':' || r == ',' || r == ' ' })
}

// SetProtocols allows the versions from the oldest to the newest in a list such as "TLSv1.2,TLSv1.3".
func (p *Policy) SetProtocols(list string) (note string, err error) {
	known := map[string]uint16{"tlsv1.0": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13}
	var versions []uint16
	for _, name := range splitNames(list) {
		switch version := known[strings.ToLower(name)]; {
		case version != 0:
			versions = append(versions, version)
		case strings.EqualFold(name, "SSLv3"):
			note = "SSLv3 is left out: Go's TLS does not have it"
		default:
			return "", fmt.Errorf("Unknown protocol specifier: %s", name) //nolint:staticcheck // Varnish's wording
		}
	}
	if versions == nil {
		return "", errors.New("no usable protocol is named: give some of TLSv1.0, TLSv1.1, TLSv1.2 and TLSv1.3")
	}
	p.MinVersion, p.MaxVersion = slices.Min(versions), slices.Max(versions)
	return note, nil
}

// A cipher is a suite with the words by which OpenSSL's lists select it, its name first.
type cipher struct {
	id    uint16
	words []string
}

// ciphers returns those suites for TLS 1.2 and older that Go holds to be safe.
func ciphers() []cipher {
	const (
		ecdsa  = " ECDSA aECDSA"
		rsa    = " aRSA"
		gcm    = " AES AESGCM TLSv1.2"
		cbc    = " AES CBC SHA SHA1 TLSv1 TLSv1.0"
		chacha = " CHACHA20 TLSv1.2"
	)
	row := func(id uint16, words string) cipher {
		return cipher{id, strings.Fields(words + " ALL DEFAULT HIGH ECDH ECDHE EECDH kECDHE kEECDH " + tls.CipherSuiteName(id))}
	}
	return []cipher{
		row(tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256 AES128"+ecdsa+gcm),
		row(tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384 AES256"+ecdsa+gcm),
		row(tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305"+ecdsa+chacha),
		row(tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA, "ECDHE-ECDSA-AES128-SHA AES128"+ecdsa+cbc),
		row(tls.TLS_ECDHE_ECDSA_WITH_AES_256_CBC_SHA, "ECDHE-ECDSA-AES256-SHA AES256"+ecdsa+cbc),
		row(tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256 AES128"+rsa+gcm),
		row(tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384 AES256"+rsa+gcm),
		row(tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305"+rsa+chacha),
		row(tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA, "ECDHE-RSA-AES128-SHA AES128"+rsa+cbc),
		row(tls.TLS_ECDHE_RSA_WITH_AES_256_CBC_SHA, "ECDHE-RSA-AES256-SHA AES256"+rsa+cbc),
	}
}

// selectCiphers returns the suites that have every word of an item such as "EECDH+AESGCM".
func selectCiphers(item string) (ids []uint16) {
	words := strings.Split(item, "+")
	for _, c := range ciphers() {
		if !slices.ContainsFunc(words, func(word string) bool { return !slices.Contains(c.words, word) }) {
			ids = append(ids, c.id)
		}
	}
	return ids
}

// SetCiphers allows the suites for TLS 1.2 and older that a list such as "HIGH:!SHA1" selects.
func (p *Policy) SetCiphers(list string) (note string, err error) {
	var chosen, banned []uint16
	var idle []string
	for _, item := range splitNames(list) {
		switch item[0] {
		case '!':
			banned = append(banned, selectCiphers(item[1:])...)
		case '-':
			removed := selectCiphers(item[1:])
			chosen = slices.DeleteFunc(chosen, func(id uint16) bool { return slices.Contains(removed, id) })
		default: // "+item" and "@STRENGTH" only reorder, and so select nothing here.
			more := selectCiphers(item)
			if more == nil {
				idle = append(idle, item)
			}
			chosen = append(chosen, more...)
		}
	}
	slices.Sort(chosen)
	chosen = slices.DeleteFunc(slices.Compact(chosen), func(id uint16) bool { return slices.Contains(banned, id) })
	if len(chosen) == 0 {
		return "", fmt.Errorf("the ciphers %q leave none that Go's TLS offers, which are ECDHE with AES-GCM, ChaCha20, or AES-CBC and SHA-1", list)
	}
	p.Ciphers = chosen
	if idle != nil {
		note = "these items of the cipher list have no effect in Go's TLS: " + strings.Join(idle, ", ")
	}
	return note, nil
}

// CheckSuites looks at a list of suites for TLS 1.3, which cannot be chosen.
func CheckSuites(list string) (note string, err error) {
	names := splitNames(list)
	always := []string{"TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384", "TLS_CHACHA20_POLY1305_SHA256"}
	for _, name := range names {
		if !slices.Contains(always, name) && !strings.HasPrefix(name, "TLS_AES_128_CCM") {
			return "", fmt.Errorf("%s is no cipher suite of TLS 1.3", name)
		}
	}
	slices.Sort(names)
	if !slices.Equal(names, always) {
		note = "the list of cipher suites has no effect: with TLS 1.3, Go always offers " + strings.Join(always, ", ")
	}
	return note, nil
}

// setCurves allows the key exchanges in a list such as "X25519:prime256v1", or the usual ones for "auto".
func (p *Policy) setCurves(list string) (note string, err error) {
	known := map[string]tls.CurveID{
		"x25519": tls.X25519, "x25519mlkem768": tls.X25519MLKEM768, "secp256r1mlkem768": tls.SecP256r1MLKEM768, "secp384r1mlkem1024": tls.SecP384r1MLKEM1024,
		"prime256v1": tls.CurveP256, "secp256r1": tls.CurveP256, "p-256": tls.CurveP256,
		"secp384r1": tls.CurveP384, "p-384": tls.CurveP384, "secp521r1": tls.CurveP521, "p-521": tls.CurveP521,
	}
	p.Curves = nil
	if list == "auto" {
		return "", nil
	}
	var lacking []string
	for _, name := range splitNames(list) {
		if curve, ok := known[strings.ToLower(name)]; ok {
			p.Curves = append(p.Curves, curve)
		} else {
			lacking = append(lacking, name)
		}
	}
	if p.Curves == nil {
		return "", fmt.Errorf("Go's TLS has none of the curves %q: use auto, X25519MLKEM768, X25519, prime256v1, secp384r1 or secp521r1", list) //nolint:staticcheck // Go is a name.
	}
	if lacking != nil {
		note = "these curves are left out, because Go's TLS does not have them: " + strings.Join(lacking, ", ")
	}
	return note, nil
}
