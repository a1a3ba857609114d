package programs_test

import (
	"crypto/tls"
	"fmt"
	"os"
	"strings"
	"testing"

	"cached/internal/test/certtest"
	"cached/internal/test/rig"
)

func TestCertificatesByCommandOutlastAnUpgrade(t *testing.T) {
	t.Parallel()
	var address string
	check(t, rig.FreeAddresses(&address))
	u := newUpgradable(t, "--as-varnish", "9.0")
	certs, files := make(map[string]certtest.Certificate), make(map[string]string)
	for _, name := range []string{"file.test", "command.test", "staged.test"} {
		certs[name] = certtest.New(t, name)
		files[name] = u.write(name, string(certs[name].CertPEM)+string(certs[name].KeyPEM))
	}
	files["-A"] = u.write("tls.conf", fmt.Sprintf("frontend = %q\nsni-nomatch-abort = on\npem-file = %q\n", address, files["file.test"]))
	u.Command = append(u.Command, "-A", files["-A"])
	check(t, u.Serve(t.Context()))
	expectServed := func(name string, want bool) {
		t.Helper()
		if _, err := rig.Get(&tls.Config{ServerName: name, RootCAs: certs[name].Roots}, "https://"+address+"/"); (err == nil) != want {
			t.Errorf("%s: %v, want served: %v", name, err, want)
		}
	}
	expectRefusal := func(want string, words ...string) {
		t.Helper()
		if _, err := u.Run(t.Context(), words...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", words, err, want)
		}
	}

	expectRefusal("Frontend 'a0' not found", "tls.cert.load", files["command.test"], "-f", "a0")
	if reply := u.run("tls.cert.load", "shop", files["command.test"], "-f", "tls0", "-p", "TLSv1.3", "-o"); !strings.Contains(reply, "has no effect") {
		t.Errorf("-o gets the reply %q", reply)
	}
	u.run("tls.cert.commit")
	u.run("tls.cert.reload")
	u.run("tls.cert.load", files["staged.test"])
	u.run("tls.cert.discard", "cert0")
	expectRefusal("staged changes", "tls.cert.reload")

	for _, path := range files {
		check(t, os.Remove(path))
	}
	u.run("upgrade")
	if got, want := u.run("tls.cert.list"), "default\tcert0\tdiscard\tfile.test\ntls0\tshop\tactive\tcommand.test\ndefault\tcert1\tstaged\tstaged.test\n"; got != want {
		t.Errorf("the list is %q, want %q", got, want)
	}
	expectServed("file.test", true)
	expectServed("command.test", true)
	expectServed("staged.test", false)
	u.run("tls.cert.commit")
	expectServed("file.test", false)
	expectServed("staged.test", true)
	if got := u.run("tls.cert.list", "-j", "-s"); got != "[]\n" {
		t.Errorf("the staged changes are %q", got)
	}
	if banner := u.run("banner"); !strings.Contains(banner, "\nVinyl Cache CLI 1.0\n") || !strings.Contains(banner, "\nvarnish-9.0.2 revision ") {
		t.Errorf("the banner is:\n%s", banner)
	}
}
