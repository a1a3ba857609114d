package proxy_test

import (
	"crypto/tls"
	"testing"

	"github.com/pires/go-proxyproto"

	"cached/internal/test/vmodtest"
)

func TestFieldsOfTheHeader(t *testing.T) {
	x := vmodtest.New(t, "proxy")
	x.Session.TLVs = []proxyproto.TLV{
		{Type: 0x01, Value: []byte("h2")},
		{Type: 0x02, Value: []byte("shop.test\x00hidden")},
		{Type: 0x20, Value: []byte{0b101, 0, 0, 1, 2}},
		{Type: 0x21, Value: []byte("TLSv1.3")},
		{Type: 0x22, Value: []byte("alice")},
		{Type: 0x23, Value: []byte("cipher")},
		{Type: 0x24, Value: []byte("SHA256")},
		{Type: 0x25, Value: []byte("RSA2048")},
	}
	x.Expect("", map[string]string{
		`proxy.alpn()`: "h2", `proxy.authority()`: "shop.test", `proxy.ssl_version()`: "TLSv1.3", `proxy.client_cert_cn()`: "alice",
		`proxy.ssl_cipher()`: "cipher", `proxy.cert_sign()`: "SHA256", `proxy.cert_key()`: "RSA2048", `proxy.ssl_verify_result()`: "258",
		`proxy.is_ssl()`: "true", `proxy.client_has_cert_conn()`: "false", `proxy.client_has_cert_sess()`: "true",
	})
}

func TestWithoutAHeader(t *testing.T) {
	x := vmodtest.New(t, "proxy")
	x.Session.TLVs = []proxyproto.TLV{{Type: 0x20, Value: []byte{1}}} // cut short
	x.Expect("", map[string]string{`proxy.is_ssl()`: "false", `!proxy.alpn()`: "true", `proxy.ssl_verify_result()`: "1"})

	x.Session.TLS = &tls.ConnectionState{Version: tls.VersionTLS13, ServerName: "shop.test", CipherSuite: tls.TLS_AES_128_GCM_SHA256}
	x.Expect("", map[string]string{
		`proxy.is_ssl()`: "true", `proxy.authority()`: "shop.test", `proxy.ssl_version()`: "TLSv1.3", `proxy.ssl_cipher()`: "TLS_AES_128_GCM_SHA256",
		`!proxy.alpn()`: "true", `!proxy.client_cert_cn()`: "true", `proxy.client_has_cert_conn()`: "false",
	})

	x.Init = `if (proxy.is_ssl()) {}`
	x.Expect("", map[string]string{`""`: "fail: vmod proxy failure: may not be called in vcl_init or vcl_fini"})
}
