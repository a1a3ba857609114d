//go:build linux

package containers

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"cached/internal/test/rig"
)

// An apiServer is Kubernetes without controllers and nodes: it checks and keeps objects.
type apiServer struct {
	url, token string
	caFile     string
	client     *http.Client
}

func startAPIServer(t *testing.T) *apiServer {
	needPrograms(t, "etcd", "kube-apiserver")
	dir, port := t.TempDir(), freePort(t)
	start := func(command ...string) *rig.Process {
		p := &rig.Process{Command: command, LogPath: filepath.Join(dir, command[0]+".log")}
		must(t, p.Start())
		t.Cleanup(p.Kill)
		return p
	}
	etcd, peer := "http://127.0.0.1:"+freePort(t), "http://127.0.0.1:"+freePort(t)
	start("etcd", "--data-dir", dir+"/etcd", "--listen-client-urls", etcd, "--advertise-client-urls", etcd,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)

	a := &apiServer{url: "https://127.0.0.1:" + port, token: rand.Text(), caFile: dir + "/apiserver.crt"}
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	must(t, err)
	must(t, os.WriteFile(dir+"/accounts.key", pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)}), 0o600))
	must(t, os.WriteFile(dir+"/tokens", []byte(a.token+",admin,1,system:masters\n"), 0o600))
	server := start("kube-apiserver", "--etcd-servers", etcd, "--cert-dir", dir, "--token-auth-file", dir+"/tokens",
		"--bind-address", "127.0.0.1", "--secure-port", port, "--advertise-address", "127.0.0.1", "--endpoint-reconciler-type", "none",
		"--authorization-mode", "RBAC", "--service-cluster-ip-range", "192.0.2.0/24", "--service-account-issuer", a.url,
		"--service-account-key-file", dir+"/accounts.key", "--service-account-signing-key-file", dir+"/accounts.key",
		// No controller makes the accounts that it would ask for.
		"--disable-admission-plugins", "ServiceAccount")
	must(t, server.Await(t.Context(), func() error {
		certificates, _ := os.ReadFile(a.caFile) // Until it is there, the request fails.
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM(certificates)
		a.client = &http.Client{Timeout: rig.Patience, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}}
		_, err := a.do(http.MethodGet, "/readyz", "")
		return err
	}))
	return a
}

func (a *apiServer) do(method, path, body string) ([]byte, error) {
	req, err := http.NewRequest(method, a.url+path, bytes.NewBufferString(body))
	if err != nil {
		return nil, err
	}
	req.Header = http.Header{"Authorization": {"Bearer " + a.token}, "Content-Type": {"application/json"}}
	resp, err := a.client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	reply, err := io.ReadAll(resp.Body)
	if resp.StatusCode >= http.StatusMultipleChoices {
		err = fmt.Errorf("%s %s: %s: %s", method, path, resp.Status, reply)
	}
	return reply, err
}

func (a *apiServer) create(t *testing.T, path, object string) {
	t.Helper()
	_, err := a.do(http.MethodPost, path, object)
	must(t, err)
}

func fetch[Object any](t *testing.T, a *apiServer, path string) (object Object) {
	t.Helper()
	text, err := a.do(http.MethodGet, path, "")
	must(t, err)
	must(t, json.Unmarshal(text, &object))
	return object
}

// defineServiceMonitors makes the kind known. Its schema is the Prometheus Operator's, which is not here.
func (a *apiServer) defineServiceMonitors(t *testing.T) {
	a.create(t, "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", `{
		"metadata": {"name": "servicemonitors.monitoring.coreos.com"},
		"spec": {"group": "monitoring.coreos.com", "scope": "Namespaced",
			"names": {"plural": "servicemonitors", "kind": "ServiceMonitor"},
			"versions": [{"name": "v1", "served": true, "storage": true,
				"schema": {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}}}]}}`)
	must(t, rig.Await(t.Context(), func() error {
		_, err := a.do(http.MethodGet, "/apis/monitoring.coreos.com/v1", "")
		return err
	}))
}
