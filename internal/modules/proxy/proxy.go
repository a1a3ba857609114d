// Package proxy is the VCL module that reads what a TLS terminator put in the
// PROXY protocol's version 2 header. When the daemon terminates TLS itself, the
// functions describe that connection instead. It holds no state.
package proxy

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"strings"

	"github.com/pires/go-proxyproto"

	"cached/internal/txn"
	"cached/vmod"
)

// The SSL field starts with a byte of these flags and a 32-bit verification result.
const (
	flagSSL = 1 << iota
	flagCertInConnection
	flagCertInSession

	sslFixedBytes = 5
	// unverified is the result for a client of whose certificate nothing is known.
	// Zero would let it past a guard that asks for a verified one.
	unverified = 1
)

// Module declares proxy.
func Module() *vmod.Module {
	functions := []vmod.Function{
		text("alpn", proxyproto.PP2_TYPE_ALPN, func(s *tls.ConnectionState) string { return s.NegotiatedProtocol }),
		text("authority", proxyproto.PP2_TYPE_AUTHORITY, func(s *tls.ConnectionState) string { return s.ServerName }),
		text("ssl_version", proxyproto.PP2_SUBTYPE_SSL_VERSION, func(s *tls.ConnectionState) string {
			return strings.Replace(tls.VersionName(s.Version), " ", "v", 1)
		}),
		text("ssl_cipher", proxyproto.PP2_SUBTYPE_SSL_CIPHER, func(s *tls.ConnectionState) string { return tls.CipherSuiteName(s.CipherSuite) }),
		text("client_cert_cn", proxyproto.PP2_SUBTYPE_SSL_CN, nil),
		text("cert_sign", proxyproto.PP2_SUBTYPE_SSL_SIG_ALG, nil),
		text("cert_key", proxyproto.PP2_SUBTYPE_SSL_KEY_ALG, nil),
		flag("is_ssl", flagSSL),
		flag("client_has_cert_conn", flagCertInConnection),
		flag("client_has_cert_sess", flagCertInSession),
		vmod.Func0("ssl_verify_result", vmod.Int, func(ctx vmod.Context) int64 {
			_, result := sslField(ctx)
			return int64(result)
		}),
	}
	for i, f := range functions {
		functions[i] = f.MeantFor(vmod.ClientSubs | vmod.BackendSubs)
	}
	return &vmod.Module{Name: "proxy", Functions: functions}
}

// text declares a function that returns a field, or else what own, if not nil,
// finds in the daemon's own TLS connection.
func text(name string, kind proxyproto.PP2Type, own func(*tls.ConnectionState) string) vmod.Function {
	return vmod.Func0(name, vmod.String, func(ctx vmod.Context) vmod.Str {
		if !connected(ctx) {
			return vmod.Str{}
		}
		if value, ok := txn.Of(ctx).Session.TLV(byte(kind)); ok {
			value, _, _ = bytes.Cut(value, []byte{0})
			return vmod.Set(txn.Of(ctx).Arena.Bytes(value))
		}
		if txn.Of(ctx).Session.TLS == nil || own == nil {
			return vmod.Str{}
		}
		value := own(txn.Of(ctx).Session.TLS)
		return vmod.Str{Text: value, IsSet: value != ""}
	})
}

func flag(name string, mask byte) vmod.Function {
	return vmod.Func0(name, vmod.Bool, func(ctx vmod.Context) bool {
		flags, _ := sslField(ctx)
		return flags&mask != 0
	})
}

func sslField(ctx vmod.Context) (flags byte, verifyResult uint32) {
	tx := txn.Of(ctx)
	if !connected(ctx) {
		return 0, unverified
	}
	if value, _ := tx.Session.TLV(byte(proxyproto.PP2_TYPE_SSL)); len(value) >= sslFixedBytes {
		return value[0], binary.BigEndian.Uint32(value[1:])
	}
	if tx.Session.TLS != nil {
		return flagSSL, unverified
	}
	return 0, unverified
}

func connected(ctx vmod.Context) bool {
	tx := txn.Of(ctx)
	if tx.Session == nil {
		ctx.Fail("vmod proxy failure: may not be called in vcl_init or vcl_fini")
	}
	return tx.Session != nil
}
