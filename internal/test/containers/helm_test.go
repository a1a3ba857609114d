//go:build linux

package containers

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

const chartSource = repository + "/contrib/helm/cached"

// copyChart returns a copy of the chart with its dependency: the real one if
// "helm dependency update" has fetched it, and otherwise a stand-in.
func copyChart(t *testing.T) (dir string, realNATS bool) {
	needPrograms(t, "helm")
	dir = filepath.Join(t.TempDir(), "cached")
	must(t, os.CopyFS(dir, os.DirFS(chartSource)))
	if fetched, _ := filepath.Glob(dir + "/charts/nats*"); fetched != nil {
		return dir, true
	}
	must(t, os.CopyFS(dir+"/charts/nats", os.DirFS("testdata/nats")))
	return dir, false
}

// helm runs with values, given as YAML, and with none of the user's settings. With a nil
// server, it has no cluster.
func helm(t *testing.T, a *apiServer, values string, args ...string) (string, error) {
	home := t.TempDir()
	must(t, writeFile(home+"/values.yaml", values))
	env := []string{"HOME=" + home}
	if a != nil {
		env = append(env, "HELM_KUBEAPISERVER="+a.url, "HELM_KUBETOKEN="+a.token, "HELM_KUBECAFILE="+a.caFile)
	}
	return output(env, slices.Concat([]string{"helm"}, args, []string{"--values", home + "/values.yaml"})...)
}

// A release is the chart, installed as "shop" in a namespace of its own.
type release struct {
	t                *testing.T
	api              *apiServer
	chart, namespace string
}

// newRelease makes a namespace that holds pods to the strictest of the Pod Security Standards.
func newRelease(t *testing.T, a *apiServer, chart string) release {
	r := release{t, a, chart, filepath.Base(t.Name())}
	a.create(t, "/api/v1/namespaces", fmt.Sprintf(
		`{"metadata": {"name": %q, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}}}`, r.namespace))
	return r
}

// apply installs or upgrades it.
func (r release) apply(values string) {
	r.t.Helper()
	_, err := helm(r.t, r.api, values, "upgrade", "--install", "shop", r.chart, "--namespace", r.namespace)
	must(r.t, err)
}

func (r release) path(kind string) string { return "/api/v1/namespaces/" + r.namespace + "/" + kind }

type statefulSet[Template any] struct {
	Metadata struct{ Generation int }
	Spec     struct {
		ServiceName          string
		Template             Template
		VolumeClaimTemplates []struct{ Metadata struct{ Name string } }
	}
}

func (r release) statefulSetPath() string {
	return "/apis/apps/v1/namespaces/" + r.namespace + "/statefulsets/shop-cached"
}

func (r release) statefulSet() statefulSet[podTemplate] {
	return fetch[statefulSet[podTemplate]](r.t, r.api, r.statefulSetPath())
}

func (r release) secret(name string) map[string][]byte {
	return fetch[struct{ Data map[string][]byte }](r.t, r.api, r.path("secrets/"+name)).Data
}

// createPod does the controller's part. The API server checks much of a template only then.
func (r release) createPod() {
	type template struct{ Spec map[string]json.RawMessage }
	set := fetch[statefulSet[template]](r.t, r.api, r.statefulSetPath()).Spec
	var volumes []json.RawMessage
	must(r.t, json.Unmarshal(set.Template.Spec["volumes"], &volumes))
	for _, claim := range set.VolumeClaimTemplates {
		volumes = append(volumes, fmt.Appendf(nil, `{"name": %q, "persistentVolumeClaim": {"claimName": "claim"}}`, claim.Metadata.Name))
	}
	set.Template.Spec["volumes"] = toJSON(volumes)
	r.api.create(r.t, r.path("pods?dryRun=All"), fmt.Sprintf(`{"metadata": {"name": "pod"}, "spec": %s}`, toJSON(set.Template.Spec)))
}

// toJSON is for values that always have a JSON form, which is YAML too.
func toJSON[Value any](value Value) []byte {
	text, _ := json.Marshal(value)
	return text
}
