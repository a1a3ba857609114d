// Package digest is the VCL module for hashes, HMACs and base64, with the interface of
// libvmod-digest. It holds no state but pools of hashes, so that a call allocates nothing.
package digest

import (
	"crypto/md5"  //nolint:gosec // VCL asks for it by name.
	"crypto/sha1" //nolint:gosec // Likewise.
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"hash"
	"hash/adler32"
	"hash/crc32"
	"math/bits"
	"slices"
	"strings"
	"sync"

	"golang.org/x/crypto/md4"       //nolint:gosec,staticcheck // Likewise.
	"golang.org/x/crypto/ripemd160" //nolint:gosec,staticcheck // Likewise.

	"cached/vmod"
)

// version is that of the module whose interface this one has.
const version = "1.0.3"

// Module declares the module.
func Module() *vmod.Module {
	functions := []vmod.Function{
		vmod.Func0("version", vmod.Text, func(vmod.Context) string { return version }),
		hmacFunction("md5", md5.New), hmacFunction("sha1", sha1.New), hmacFunction("sha256", sha256.New),
		hashFunction("md4", md4.New), hashFunction("md5", md5.New), hashFunction("ripemd160", ripemd160.New), //nolint:gosec // As above.
		hashFunction("sha1", sha1.New), hashFunction("sha224", sha256.New224), hashFunction("sha256", sha256.New),
		hashFunction("sha384", sha512.New384), hashFunction("sha512", sha512.New),
		checksumFunction("adler32", adler32.Checksum), checksumFunction("crc32b", crc32.ChecksumIEEE), checksumFunction("crc32", bzip2Checksum),
	}
	for name := range strings.FieldsSeq(`gost md2 haval128 haval160 haval192 haval224 haval256 ripemd128 ripemd256 ripemd320
		tiger tiger128 tiger160 snefru128 snefru256 whirlpool`) {
		functions = append(functions, vmod.Lacking("hash_"+name, "There are the hashes of the families SHA-1 and SHA-2, md4, md5, ripemd160, crc32, crc32b and adler32."))
	}
	return &vmod.Module{Name: "digest", Functions: slices.Concat(functions,
		base64Functions("base64", base64.StdEncoding, "+/", true),
		base64Functions("base64url", base64.URLEncoding, "-_", true),
		base64Functions("base64url_nopad", base64.RawURLEncoding, "-_", false))}
}

func text() vmod.Param[string] { return vmod.Text.Param("") }

// hasher is a hash with room to feed it strings.
type hasher struct {
	hash.Hash
	chunk [512]byte
	sum   [sha512.Size]byte
}

func newPool(newHash func() hash.Hash) *sync.Pool {
	return &sync.Pool{New: func() any { return &hasher{Hash: newHash()} }}
}

// finish adds s to what has been written, and returns the sum, which the next one overwrites.
func (h *hasher) finish(s string) []byte {
	for s != "" {
		n := copy(h.chunk[:], s)
		h.Write(h.chunk[:n])
		s = s[n:]
	}
	sum := h.Sum(h.sum[:0])
	h.Reset()
	return sum
}

func hashFunction(name string, newHash func() hash.Hash) vmod.Function {
	pool := newPool(newHash)
	return vmod.Func1("hash_"+name, vmod.Text, text(), func(ctx vmod.Context, s string) string {
		h := pool.Get().(*hasher)
		defer pool.Put(h)
		return ctx.Text(hex.AppendEncode(ctx.Buffer(), h.finish(s)))
	})
}

// hmacFunction follows RFC 2104 itself, because crypto/hmac allocates for each key.
func hmacFunction(name string, newHash func() hash.Hash) vmod.Function {
	const blockSize, innerPad, outerPad = 64, 0x36, 0x5c
	pool := newPool(newHash)
	return vmod.Func2("hmac_"+name, vmod.String, vmod.String.Param(""), text(), func(ctx vmod.Context, key vmod.Str, message string) vmod.Str {
		if !key.IsSet {
			return vmod.Str{} // A missing key must not yield a signature that anyone could make.
		}
		h := pool.Get().(*hasher)
		defer pool.Put(h)
		var block [blockSize]byte
		if len(key.Text) > blockSize {
			copy(block[:], h.finish(key.Text))
		} else {
			copy(block[:], key.Text)
		}
		writeKey := func(pad byte) {
			for i, b := range block {
				h.chunk[i] = b ^ pad
			}
			h.Write(h.chunk[:blockSize])
		}
		writeKey(innerPad)
		inner := h.finish(message)
		writeKey(outerPad)
		h.Write(inner)
		return vmod.Set(ctx.Text(hex.AppendEncode(append(ctx.Buffer(), "0x"...), h.finish(""))))
	})
}

// checksumFunction gives the lowest byte first, as the C module does.
func checksumFunction(name string, checksum func([]byte) uint32) vmod.Function {
	return vmod.Func1("hash_"+name, vmod.Text, text(), func(ctx vmod.Context, s string) string {
		copied := append(ctx.Buffer(), s...)
		sum := checksum(copied)
		return ctx.Text(hex.AppendEncode(copied[:0], []byte{byte(sum), byte(sum >> 8), byte(sum >> 16), byte(sum >> 24)}))
	})
}

// bzip2Checksum is the usual CRC-32 with every order of bits reversed. It overwrites data.
func bzip2Checksum(data []byte) uint32 {
	for i, b := range data {
		data[i] = bits.Reverse8(b)
	}
	return bits.Reverse32(crc32.ChecksumIEEE(data))
}
