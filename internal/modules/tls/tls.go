// Package tls is the VCL module that describes the TLS connection of a client or a backend. It has
// the interface of its namesake in Varnish 9.0, uses OpenSSL's names as that does, and holds no state.
package tls

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"strconv"
	"strings"

	"cached/vmod"
)

const connectedSubs = vmod.ClientSubs | vmod.SubBackendResponse

// Module declares tls.
func Module() *vmod.Module {
	versions := map[uint16]string{tls.VersionTLS10: "TLSv1", tls.VersionTLS11: "TLSv1.1", tls.VersionTLS12: "TLSv1.2", tls.VersionTLS13: "TLSv1.3"}
	ciphers := cipherNames()
	return &vmod.Module{Name: "tls", Functions: []vmod.Function{
		vmod.Func0("is_tls", vmod.Bool, func(ctx vmod.Context) bool { return ctx.Connection().TLS().State != nil }).Only(connectedSubs),
		text("version", func(t vmod.TLS) string { return versions[t.State.Version] }),
		text("cipher", func(t vmod.TLS) string { return ciphers[t.State.CipherSuite] }),
		text("authority", func(t vmod.TLS) string { return t.State.ServerName }),
		text("alpn", func(t vmod.TLS) string { return t.State.NegotiatedProtocol }),
		text("cert_sign", signatureName),
		text("cert_key", keyName),
		text("ja3", func(t vmod.TLS) string { return t.JA3 }).Only(vmod.ClientSubs),
	}}
}

// text declares a function that is unset without TLS, or if get finds nothing.
func text(name string, get func(vmod.TLS) string) vmod.Function {
	return vmod.Func0(name, vmod.String, func(ctx vmod.Context) (s vmod.Str) {
		if t := ctx.Connection().TLS(); t.State != nil {
			s.Text = get(t)
		}
		s.IsSet = s.Text != ""
		return s
	}).Only(connectedSubs)
}

// cipherNames returns OpenSSL's name for each suite. From TLS 1.3 on, that is the standard one.
func cipherNames() map[uint16]string {
	shorten := strings.NewReplacer("AES_", "AES", "3DES_EDE_CBC", "DES-CBC3", "RC4_128", "RC4", "_CBC", "", "POLY1305_SHA256", "POLY1305", "_", "-")
	names := make(map[uint16]string)
	for _, suite := range append(tls.CipherSuites(), tls.InsecureCipherSuites()...) {
		switch exchange, cipher, isOld := strings.Cut(strings.TrimPrefix(suite.Name, "TLS_"), "_WITH_"); {
		case !isOld:
			names[suite.ID] = suite.Name
		case exchange == "RSA":
			names[suite.ID] = shorten.Replace(cipher)
		default:
			names[suite.ID] = shorten.Replace(exchange + "_" + cipher)
		}
	}
	return names
}

func signatureName(t vmod.TLS) string {
	if t.Certificate == nil {
		return ""
	}
	algorithm := t.Certificate.SignatureAlgorithm
	name := algorithm.String()
	if hash, ok := strings.CutSuffix(name, "-RSA"); ok {
		return "RSA-" + hash
	}
	if hash, ok := strings.CutPrefix(name, "ECDSA-"); ok {
		return "ecdsa-with-" + hash
	}
	switch algorithm {
	case x509.SHA256WithRSAPSS, x509.SHA384WithRSAPSS, x509.SHA512WithRSAPSS:
		return "RSASSA-PSS"
	case x509.PureEd25519:
		return "ED25519"
	default:
		return name
	}
}

func keyName(t vmod.TLS) string {
	if t.Certificate == nil {
		return ""
	}
	switch key := t.Certificate.PublicKey.(type) {
	case *rsa.PublicKey:
		return "RSA" + strconv.Itoa(key.N.BitLen())
	case *ecdsa.PublicKey:
		return "EC" + strconv.Itoa(key.Params().BitSize)
	case ed25519.PublicKey:
		return "ED25519"
	}
	return ""
}
