package jail

import (
	"errors"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"syscall"
	"testing"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func TestParse(t *testing.T) {
	if j, err := Parse("none"); j != nil || err != nil {
		t.Errorf("none: got %v, %v", j, err)
	}
	if j, err := Parse(""); err != nil || j.ChangesUser() != (os.Geteuid() == 0) {
		t.Errorf("by default: got %v, %v", j, err)
	}
	for _, arg := range []string{"solaris", "none,user=x", "unix,bogus=1", "unix,user=no such user"} {
		if _, err := Parse(arg); err == nil {
			t.Errorf("%q was accepted", arg)
		}
	}
	self, err := user.Current()
	if err != nil {
		t.Skip("this user has no name")
	}
	j, err := Parse("unix,user=no such user,ccgroup=x,workuser=" + self.Username)
	if err != nil || j.UID != os.Geteuid() || j.ChangesUser() {
		t.Errorf("got %+v, %v", j, err)
	}
}

// layOut makes the directory "closed" with a file, and links to it from there and
// from "open", in which any account may write.
func layOut(t *testing.T) (dir string, stranger Account) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	check(t, err, os.Chmod(dir, 0o700), os.Mkdir(dir+"/closed", 0o700), os.Mkdir(dir+"/open", 0o700), os.Chmod(dir+"/open", 0o777),
		os.WriteFile(dir+"/closed/file", nil, 0o600), os.WriteFile(dir+"/open/file", nil, 0o600), syscall.Mkfifo(dir+"/closed/pipe", 0o600),
		os.Symlink("../closed/file", dir+"/closed/relative"), os.Symlink(dir+"/closed", dir+"/closed/absolute"), os.Symlink("loop", dir+"/closed/loop"),
		os.Symlink("../closed/file", dir+"/open/link"), os.Symlink("../closed", dir+"/open/dir"), os.Link(dir+"/closed/file", dir+"/open/hard"))
	return dir, Account{UID: os.Geteuid() + 1, GID: os.Getegid() + 1}
}

func TestOnlyLinksThatTheAccountCannotMakeAreFollowed(t *testing.T) {
	dir, account := layOut(t)
	for name, want := range map[string]error{
		"closed/file": nil, "closed/relative": nil, "closed/absolute/file": nil, "open/file": nil,
		"closed/missing": fs.ErrNotExist, "closed/loop": syscall.ELOOP, "closed/pipe": errIrregular,
		"open/link": errPlanted, "open/dir/file": errPlanted, "open/hard": errPlanted,
	} {
		file, err := account.openGuarded(grant{filepath.Join(dir, name), Read})
		if !errors.Is(errorOf(statusOf(err)), want) {
			t.Errorf("%s: got %v, want %v", name, err, want)
		}
		_ = file.Close()
	}
}

func TestAdoptLeavesWhatLinksLeadTo(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("this needs root")
	}
	dir, account := layOut(t)
	j := &Jail{Account: account}
	check(t, j.Adopt(dir+"/open"), j.Adopt(dir+"/open/dir"))
	for name, want := range map[string]int{"open": j.UID, "open/file": j.UID, "closed": 0, "closed/file": 0} {
		var info syscall.Stat_t
		if err := syscall.Stat(filepath.Join(dir, name), &info); err != nil || int(info.Uid) != want {
			t.Errorf("%s belongs to %d, want %d (%v)", name, info.Uid, want, err)
		}
	}
}
