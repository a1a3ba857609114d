//go:build linux

package containers

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
)

// A podTemplate is what the tests use of one.
type podTemplate struct {
	Metadata struct{ Labels, Annotations map[string]string }
	Spec     struct {
		TerminationGracePeriodSeconds int
		SecurityContext               struct{ RunAsUser, RunAsGroup, FSGroup int }
		Containers                    []podContainer
		Volumes                       []podVolume
	}
}

type podContainer struct {
	Command, Args []string
	Ports         []struct {
		Name          string
		ContainerPort int
	}
	StartupProbe, LivenessProbe, ReadinessProbe probe
	SecurityContext                             struct{ ReadOnlyRootFilesystem bool }
	VolumeMounts                                []struct {
		Name, MountPath string
		ReadOnly        bool
	}
}

type probe struct{ HTTPGet struct{ Path, Port string } }

type podVolume struct {
	Name      string
	ConfigMap *struct {
		Name        string
		DefaultMode os.FileMode
	}
	Secret *struct {
		SecretName  string
		DefaultMode os.FileMode
	}
	EmptyDir *struct{ Medium string }
}

// A pod is a release's template, run as a kubelet would.
type pod struct {
	*container
	release  release
	template podTemplate
	spec     podContainer
	volumes  map[string]string // their directories, or "" for one in memory
}

// variableOrEscape finds what Kubernetes replaces in an argument.
var variableOrEscape = regexp.MustCompile(`\$(\$|\(HOME\))`)

// newPod prepares a pod whose claim, if it has one, is the directory claimed.
func (r release) newPod(claimed string, hosts ...string) *pod {
	set := r.statefulSet().Spec
	p := &pod{release: r, template: set.Template, spec: set.Template.Spec.Containers[0], volumes: make(map[string]string)}
	for _, claim := range set.VolumeClaimTemplates {
		p.volumes[claim.Metadata.Name] = p.giveToGroup(claimed, 0o775)
	}
	for _, volume := range p.template.Spec.Volumes {
		if volume.EmptyDir == nil || volume.EmptyDir.Medium != "Memory" {
			p.volumes[volume.Name] = p.giveToGroup(r.t.TempDir(), 0o777)
		}
	}
	p.syncVolumes()

	ids := p.template.Spec.SecurityContext
	s := spec{entrypoint: p.spec.Command, user: fmt.Sprint(ids.RunAsUser, ":", ids.RunAsGroup),
		readOnly: p.spec.SecurityContext.ReadOnlyRootFilesystem, hosts: hosts}
	for _, arg := range p.spec.Args {
		s.args = append(s.args, variableOrEscape.ReplaceAllStringFunc(arg, func(found string) string {
			return map[string]string{"$$": "$", "$(HOME)": "/home"}[found]
		}))
	}
	for _, m := range p.spec.VolumeMounts {
		s.mounts = append(s.mounts, mount{p.volumes[m.Name], m.MountPath, m.ReadOnly})
	}
	p.container = create(r.t, s)
	return p
}

func (p *pod) giveToGroup(path string, mode os.FileMode) string {
	must(p.release.t, os.Chown(path, 0, p.template.Spec.SecurityContext.FSGroup))
	must(p.release.t, os.Chmod(path, mode))
	return path
}

// syncVolumes brings the ConfigMaps and the Secrets up to date.
func (p *pod) syncVolumes() {
	r := p.release
	for _, volume := range p.template.Spec.Volumes {
		switch {
		case volume.ConfigMap != nil:
			files := make(map[string][]byte)
			for name, text := range fetch[struct{ Data map[string]string }](r.t, r.api, r.path("configmaps/"+volume.ConfigMap.Name)).Data {
				files[name] = []byte(text)
			}
			p.project(p.volumes[volume.Name], files, volume.ConfigMap.DefaultMode)
		case volume.Secret != nil:
			p.project(p.volumes[volume.Name], r.secret(volume.Secret.SecretName), volume.Secret.DefaultMode)
		}
	}
}

// project changes all files at once: each is a link through ..data, which is a link
// to the directory of the current version.
func (p *pod) project(dir string, files map[string][]byte, mode os.FileMode) {
	t := p.release.t
	version, err := os.MkdirTemp(dir, "..version")
	must(t, err)
	p.giveToGroup(version, 0o755)
	for name, content := range files {
		must(t, os.WriteFile(filepath.Join(version, name), content, 0o600))
		p.giveToGroup(filepath.Join(version, name), mode)
	}
	previous, missing := os.Readlink(dir + "/..data")
	must(t, os.Symlink(filepath.Base(version), dir+"/..data_tmp"))
	must(t, os.Rename(dir+"/..data_tmp", dir+"/..data"))
	for name := range files {
		if err := os.Symlink("..data/"+name, filepath.Join(dir, name)); !os.IsExist(err) {
			must(t, err)
		}
	}
	if missing == nil {
		must(t, os.RemoveAll(filepath.Join(dir, previous)))
	}
}

func (c podContainer) port(t *testing.T, name string) string {
	t.Helper()
	for _, port := range c.Ports {
		if port.Name == name {
			return strconv.Itoa(port.ContainerPort)
		}
	}
	t.Fatalf("the pod has no port %q", name)
	return ""
}

func (p *pod) probe(pr probe) request { return get(p.spec.port(p.t, pr.HTTPGet.Port), pr.HTTPGet.Path) }

func (p *pod) page(path string) request { return get(p.spec.port(p.t, "http"), path) }

func (p *pod) start() *pod {
	p.t.Helper()
	p.serve(p.probe(p.spec.StartupProbe), "")
	must(p.t, p.probe(p.spec.LivenessProbe).answers(http.StatusOK, ""))
	return p
}

func (p *pod) awaitReady() *pod {
	p.t.Helper()
	p.await(p.probe(p.spec.ReadinessProbe), http.StatusOK, "")
	return p
}
