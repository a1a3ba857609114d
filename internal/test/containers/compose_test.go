//go:build linux

package containers

import (
	"encoding/json"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// A composeService is what the tests use of one, as Compose itself has read it.
type composeService struct {
	Build       struct{ Context, Dockerfile string }
	Command     []string
	Environment map[string]string
	ReadOnly    bool `json:"read_only"`
	Tmpfs       []string
	Ports       []struct{ Target int }
	Volumes     []struct {
		Source, Target string
		ReadOnly       bool `json:"read_only"`
	}
}

func readCompose(t *testing.T) composeService {
	needPrograms(t, "docker-compose")
	text, err := output(append(os.Environ(), "SHOP_IMAGE=shop"),
		"docker-compose", "--file", repository+"/contrib/compose/compose.yaml", "config", "--format", "json")
	must(t, err)
	var file struct {
		Services struct{ Cache composeService }
	}
	must(t, json.Unmarshal([]byte(text), &file))
	return file.Services.Cache
}

func TestComposeFileIsValid(t *testing.T) {
	build := readCompose(t).Build
	_, err := os.Stat(filepath.Join(build.Context, build.Dockerfile))
	must(t, err)
}

func TestComposeShop(t *testing.T) {
	service := readCompose(t)
	needIsolation(t)
	s := spec{args: service.Command, readOnly: service.ReadOnly, hosts: []string{"shop"}}
	for name, value := range service.Environment {
		s.env = append(s.env, name+"="+value)
	}
	for _, tmpfs := range service.Tmpfs {
		target, _, _ := strings.Cut(tmpfs, ":")
		s.mounts = append(s.mounts, mount{target: target})
	}
	copies := make(map[string]string)
	for _, volume := range service.Volumes {
		copies[volume.Target] = filepath.Join(t.TempDir(), "copy")
		must(t, os.CopyFS(copies[volume.Target], os.DirFS(volume.Source)))
		s.mounts = append(s.mounts, mount{copies[volume.Target], volume.Target, volume.ReadOnly})
	}
	shop := newOrigin(t)
	shop.Listener.Close()
	listener, err := net.Listen("tcp", "127.0.0.1:8080")
	must(t, err)
	shop.Listener = listener
	shop.Start()

	if len(service.Ports) != 1 {
		t.Fatalf("it publishes %v", service.Ports)
	}
	page := get(strconv.Itoa(service.Ports[0].Target), "/")
	c := create(t, s).serve(page, "shop.example/ #1")

	purge := request{"PURGE", page.port, "/", http.Header{"X-Magento-Tags-Pattern": {"^page$"}}}
	must(t, purge.answers(http.StatusForbidden, ""))
	must(t, page.answers(http.StatusOK, "#1"))
	purge.port = "6091"
	must(t, purge.answers(http.StatusOK, "Purged"))
	must(t, page.answers(http.StatusOK, "#2"))
	purge.header = nil
	must(t, purge.answers(http.StatusOK, "Purged"))
	must(t, page.answers(http.StatusOK, "#3"))

	must(t, writeFile(copies["/etc/varnish"]+"/default.vcl", saying("edited")))
	c.await(page, http.StatusOK, "edited")
	c.expect("", c.image.healthCheck...)
	must(t, c.Stop())
}
