package run

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestPastedCharactersAreNamed(t *testing.T) {
	for line, want := range map[string]string{
		"–F":                          "en dash",
		"—acme-email=a@b.test":        "em dash",
		"-–metrics 127.0.0.1:0":       "en dash",
		"--log‑level info":            "non-breaking hyphen",
		"-n\u00a0shop":                "no-break space",
		"-i edge\u200b":               "zero width space",
		"-n “shop”":                   "left double quotation mark",
		"--cluster-name=‘shop’":       "left single quotation mark",
		"-p feature=−http2":           "minus sign",
		"-s disk,/tmp/shop–store,1g":  "en dash",
		"-n shop\r":                   "U+000D",
		"--cluster “nats://u:pw@h:1”": "double quotation mark",
	} {
		_, err := parseOptions(append([]string{"-b", "none"}, strings.Split(line, " ")...))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "pw") {
			t.Errorf("%q: %v; want %q", line, err, want)
		}
	}
}

func TestCharactersThatAreMeantPass(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "“shop”\u00a0– new")
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	if _, err := parseOptions([]string{
		"-f", "", "-n", dir, "-s", "disk," + dir + "/store,1g", "-i", "Zoë’s", "-p", "cc_command='cc'", "--cluster", "nats://u:a–b@127.0.0.1:1",
	}); err != nil {
		t.Error(err)
	}
}
