// Package basicauth is the VCL module that checks an Authorization header against
// a file from htpasswd. It holds no state: each call reads the file, so that a user
// who is removed from it is refused at once. Whatever goes wrong refuses the user.
package basicauth

import (
	"bufio"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"syscall"

	"github.com/tg123/go-htpasswd"

	"cached/vmod"
)

const (
	maxFileBytes = 1 << 20
	// maxPassword is htpasswd's own limit. The cost of some hashes grows with the square of the length.
	maxPassword = 255
)

// Module declares basicauth.
func Module() *vmod.Module {
	return &vmod.Module{Name: "basicauth", Functions: []vmod.Function{
		vmod.Func2("match", vmod.Bool, vmod.Text.Param("file"), vmod.Text.Param("authorization"), match),
	}}
}

func match(ctx vmod.Context, file, authorization string) bool {
	user, password, ok := credentials(authorization)
	if !ok {
		return false
	}
	stored, err := find(file, user)
	if err != nil {
		ctx.WriteLog(vmod.TagError, "basicauth: "+err.Error())
	}
	if stored == "" {
		return false
	}
	matches, isKnown := verify(stored, password)
	if !isKnown {
		ctx.WriteLog(vmod.TagError, fmt.Sprintf("basicauth: the entry of %q in %s is locked or of an unknown kind; htpasswd -B makes a good one", user, file))
	}
	return matches
}

func credentials(authorization string) (user, password string, ok bool) {
	scheme, encoded, _ := strings.Cut(authorization, " ")
	decoded, err := base64.StdEncoding.DecodeString(strings.TrimSpace(encoded))
	if err != nil || !strings.EqualFold(scheme, "Basic") {
		return "", "", false
	}
	user, password, ok = strings.Cut(string(decoded), ":")
	return user, password, ok && len(password) <= maxPassword
}

// find returns what the file has in place of a user's password, or "".
func find(file, user string) (string, error) {
	// Without O_NONBLOCK, opening a named pipe would wait for a writer.
	f, err := os.OpenFile(file, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return "", err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return "", err
	}
	if !info.Mode().IsRegular() || info.Size() > maxFileBytes {
		return "", errors.New(file + " is not a regular file of at most 1 MiB")
	}
	lines := bufio.NewScanner(io.LimitReader(f, maxFileBytes))
	for lines.Scan() {
		name, rest, _ := strings.Cut(strings.TrimSpace(lines.Text()), ":")
		if name == user && !strings.HasPrefix(name, "#") {
			stored, _, _ := strings.Cut(rest, ":")
			return stored, nil
		}
	}
	return "", lines.Err()
}

// notPlain matches locked accounts, and hashes such as DES's. To take one of those for
// a password in plain text would let in whoever has seen the file.
var notPlain = regexp.MustCompile(`^[$!*{_]|^[./0-9A-Za-z]{13}$`)

func verify(stored, password string) (matches, isKnown bool) {
	for _, parse := range []htpasswd.PasswdParser{htpasswd.AcceptMd5, htpasswd.AcceptBcrypt, htpasswd.AcceptSha, htpasswd.AcceptCryptSha} {
		if hash, err := parse(stored); err == nil && hash != nil {
			return hash.MatchesPassword(password), true
		}
	}
	if notPlain.MatchString(stored) {
		return false, false
	}
	want, got := sha256.Sum256([]byte(stored)), sha256.Sum256([]byte(password))
	return subtle.ConstantTimeCompare(want[:], got[:]) == 1, true
}
