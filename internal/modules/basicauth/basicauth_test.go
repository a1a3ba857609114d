package basicauth_test

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/bcrypt"

	"cached/internal/observe/txlog"
	"cached/internal/test/vmodtest"
)

func write(t *testing.T, file, text string) {
	t.Helper()
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func call(file, credentials string) string {
	return fmt.Sprintf(`basicauth.match(%q, "Basic %s")`, file, base64.StdEncoding.EncodeToString([]byte(credentials)))
}

func TestMatch(t *testing.T) {
	hash, err := bcrypt.GenerateFromPassword([]byte("open:sesame"), bcrypt.MinCost)
	if err != nil {
		t.Fatal(err)
	}
	long := strings.Repeat("x", 256)
	file := filepath.Join(t.TempDir(), "users")
	// The other hashes are from openssl.
	write(t, file, "bcrypt:"+string(hash)+"\r\nlong:"+long+`
md5:$apr1$abcdefgh$61nyThxXNQvJVflxZVKPt1
sha1:{SHA}k5A+xr53n4Lxr/w+OtkhllTIZrk=:a comment
sha512:$6$abcdefgh$5FlN6RB5CGBVzHP0fmRaYqQEJB28DCdjgIN/Oh.oS5WuiL2DxQWJ.t9YOK0vDy1IpuQbQaSu5W1sgtPU5WFAJ.
plain:sesame
#gone:sesame
des:abJnggxhB/yWI
locked:!
broken:$apr1$
empty:
`)
	results := map[string]string{
		call(file, "plain:sesame"):                                       "true",
		strings.Replace(call(file, "plain:sesame"), "Basic", "basic", 1): "true",
		strings.Replace(call(file, "plain:sesame"), "Basic", "Other", 1): "false",
		fmt.Sprintf(`basicauth.match(%q, req.http.Authorization)`, file): "false",
		fmt.Sprintf(`basicauth.match(%q, "Basic ?")`, file):              "false",
	}
	for _, user := range []string{"bcrypt", "md5", "sha1", "sha512"} {
		results[call(file, user+":open:sesame")] = "true"
		results[call(file, user+":open")] = "false"
	}
	for _, refused := range []string{
		"plain:sesam", "plain", "plai:sesame", "#gone:sesame", "des:abJnggxhB/yWI", "locked:!", "broken:$apr1$", "empty:", ":",
		"bcrypt:" + string(hash), "long:" + long,
	} {
		results[call(file, refused)] = "false"
	}
	vmodtest.New(t, "basicauth").Expect("", results)
}

func TestFileIsReadEachTime(t *testing.T) {
	x, file := vmodtest.New(t, "basicauth"), filepath.Join(t.TempDir(), "users")
	check := func(want string) {
		t.Helper()
		x.Expect("", map[string]string{call(file, "a:b"): want})
	}
	check("false")
	write(t, file, "a:b")
	check("true")
	write(t, file, "a:b\n"+strings.Repeat("\n", 1<<20))
	check("false")
	logged := x.Logged(txlog.VCLError)
	if len(logged) != 2 || !strings.Contains(logged[0], "no such file") || !strings.Contains(logged[1], "at most 1 MiB") {
		t.Errorf("logged %q", logged)
	}
}
