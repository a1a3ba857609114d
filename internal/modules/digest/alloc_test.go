//go:build !race

package digest_test

import (
	"testing"

	"cached/internal/test/vmodtest"
)

// The race detector makes sync.Pool drop what it is given.
func TestNothingIsAllocated(t *testing.T) {
	vmodtest.New(t, "digest").ExpectNoAllocations(`if (digest.base64_hex(digest.hmac_sha256("k", digest.hash_crc32(digest.hash_md5("a")))) == "") {}`)
}
