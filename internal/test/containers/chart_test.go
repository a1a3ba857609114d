//go:build linux

package containers

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"cached/internal/base/version"
	"cached/internal/test/rig"
)

// variants between them take every branch of the templates.
var variants = map[string]string{
	"plain": "",
	"nats":  "{backend: 'shop:8080', nats: {enabled: true}, disk: {enabled: true, size: 1.5Ti, storageClassName: fast}}",
	"existing": `
vcl: {existingConfigMap: mine}
admin: {existingSecret: mine}
cluster: {urls: ["tls://cached@nats1", "tls://cached@nats2"], name: shop}
global: {clusterSecret: mine}
metrics: {annotations: false}
podDisruptionBudget: {enabled: false}
podSecurityContext: {runAsUser: null, runAsGroup: null, fsGroup: null}`,
	"everything": `
image: {repository: shop/cached, tag: "1.0"}
imagePullSecrets: [{name: pull}]
vcl: {main: "vcl 4.1;", includes: {"1": "  indented\n\n"}}
resources: {limits: {memory: 2G}}
memoryStore: 1Gi
params: {default_grace: 60}
extraArgs: [--identity, $(NAME)]
extraEnv: [{name: NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}]
extraVolumes: [{name: tls, secret: {secretName: tls}}]
extraVolumeMounts: [{name: tls, mountPath: /etc/tls}]
ports: {proxy: 8443}
service: {type: LoadBalancer, annotations: {a: b}}
log: {format: json, access: json, proxies: [10.0.0.0/8]}
metrics: {serviceMonitor: {enabled: true, labels: {release: prometheus}}}
disk: {enabled: true, acceptMissedInvalidations: true}
podDisruptionBudget: {maxUnavailable: 25%}
podLabels: {team: shop}
podAnnotations: {a: b}
priorityClassName: system-cluster-critical
nodeSelector: {pool: edge}
tolerations: [{operator: Exists}]
affinity: {podAntiAffinity: {requiredDuringSchedulingIgnoredDuringExecution: [{topologyKey: rack}]}}
topologySpreadConstraints: [{topologyKey: zone, maxSkew: 1, whenUnsatisfiable: DoNotSchedule}]`,
}

func TestChartLints(t *testing.T) {
	t.Parallel()
	chart, _ := copyChart(t)
	_, err := helm(t, nil, "", "lint", chartSource)
	must(t, err)
	for name, values := range variants {
		if _, err := helm(t, nil, values, "lint", "--strict", chart); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestChartHasTheVersionOfTheRelease(t *testing.T) {
	text, err := os.ReadFile(chartSource + "/Chart.yaml")
	must(t, err)
	release, _, _ := strings.Cut(version.String(), "+")
	if want := fmt.Sprintf("\nversion: %s\nappVersion: %[1]s\n", release); !strings.Contains(string(text), want) {
		t.Errorf("Chart.yaml lacks %q", want)
	}
}

func TestChartRefusesBadValues(t *testing.T) {
	t.Parallel()
	chart, _ := copyChart(t)
	for values, want := range map[string]string{
		"replica: 3":                                             "replica",
		`backend: 'a"; .port = "1'`:                              "backend",
		"params: {shutdown_delay: 600}":                          "shutdown_delay",
		"resources: {limits: null}":                              "limits",
		"resources: {limits: {memory: 32Mi}}":                    "at least 64Mi",
		"memoryStore: 369Mi":                                     "to 368Mi",
		"{backend: a, vcl: {main: b}}":                           "only one of",
		"vcl: {includes: {a.vcl: b}}":                            "needs vcl.main",
		"disk: {enabled: true}":                                  "acceptMissedInvalidations",
		"{nats: {enabled: true}, cluster: {urls: ['nats://a']}}": "either",
	} {
		if _, err := helm(t, nil, values, "template", chart); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", values, err, want)
		}
	}
}

// The daemon reads its limit from its control group, so it is shown one.
func TestChartsStoreFitsItsLimit(t *testing.T) {
	t.Parallel()
	chart, _ := copyChart(t)
	for _, c := range []struct {
		values string
		limit  int
	}{
		{"resources: {limits: {memory: 64Mi}}", 64 << 20},
		{"memoryStore: 368Mi", 512 << 20},
		{"{resources: {limits: {memory: 1.5G}}, memoryStore: 1153Mi}", 1.5e9},
	} {
		text, err := helm(t, nil, c.values, "template", chart)
		must(t, err)
		store := regexp.MustCompile(`--storage=malloc,\d+M`).FindString(text)
		limited := spec{env: []string{"VARNISH_SIZE="}, args: []string{store}}
		for _, file := range []string{"memory.max", "memory/memory.limit_in_bytes"} {
			limited.mounts = append(limited.mounts, fileMount(t, "/sys/fs/cgroup/"+file, fmt.Sprint(c.limit)))
		}
		serve(t, limited, welcome)
	}
}

func TestChartOnKubernetes(t *testing.T) {
	t.Parallel()
	chart, realNATS := copyChart(t)
	api := startAPIServer(t)
	api.defineServiceMonitors(t)
	run := func(name string, test func(release)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newRelease(t, api, chart))
		})
	}
	for name, values := range variants {
		run(name, func(r release) {
			r.apply(values)
			r.createPod()
			checkServices(r)
			if name == "nats" && realNATS {
				checkNATSChart(r)
			}
		})
	}
	run("one-pod", testOnePod)
	run("drain", testDrain)
	run("cluster", testClusterWithDisk)
}

type service struct {
	Metadata struct{ Name string }
	Spec     struct {
		ClusterIP                string
		PublishNotReadyAddresses bool
		Selector                 map[string]string
		Ports                    []struct {
			Port       int
			TargetPort string
		}
	}
}

// checkServices looks for what the API server does not: names that lead nowhere.
func checkServices(r release) {
	set := r.statefulSet().Spec
	for _, name := range []string{"shop-cached", set.ServiceName} {
		s := fetch[service](r.t, r.api, r.path("services/"+name)).Spec
		if headless := name == set.ServiceName; (s.ClusterIP == "None") != headless || s.PublishNotReadyAddresses != headless || len(s.Selector) == 0 {
			r.t.Errorf("%s is %+v", name, s)
		}
		for label, value := range s.Selector {
			if set.Template.Metadata.Labels[label] != value {
				r.t.Errorf("%s selects by %s=%s, which the pods lack", name, label, value)
			}
		}
		for _, port := range s.Ports {
			set.Template.Spec.Containers[0].port(r.t, port.TargetPort)
		}
	}
}

// checkNATSChart holds the real chart to what its stand-in and the other tests assume.
func checkNATSChart(r release) {
	if ports := fetch[service](r.t, r.api, r.path("services/shop-nats")).Spec.Ports; ports[0].Port != 4222 {
		r.t.Errorf("NATS's Service has the ports %v", ports)
	}
	for path, wants := range map[string][]string{
		r.path("configmaps/shop-nats-config"):                               {`token\": $CACHED_TOKEN`, `sync_interval\": \"always`},
		strings.Replace(r.statefulSetPath(), "shop-cached", "shop-nats", 1): {`"name":"shop-cluster-token","key":"password"`},
	} {
		text, err := r.api.do(http.MethodGet, path, "")
		must(r.t, err)
		for _, want := range wants {
			if !strings.Contains(string(text), want) {
				r.t.Errorf("%s lacks %s", path, want)
			}
		}
	}
}

// freePorts returns values for a pod that shares loopback with others.
func freePorts(t *testing.T) string {
	return fmt.Sprintf("ports: {http: %s, admin: %s, metrics: %s}\n", freePort(t), freePort(t), freePort(t))
}

func testOnePod(r release) {
	t := r.t
	needIsolation(t)
	const awkward = `/a b:/$(HOME):/$$:/"{{ .Release.Name }}" #`
	main := fmt.Sprintf(`vcl 4.1; backend default { .host = "127.0.0.1:%s"; } include "./mark.vcl";`, startOrigin(t).port)
	values := func(mark string) string {
		included := `sub vcl_recv { if (req.url == "/mark") { return (synth(200, "` + mark + `")); } }`
		return fmt.Sprintf(`
vcl: {main: %s, includes: {mark.vcl: %s}}
params: {vmod_path: %s, cli_limit: 10000000, ban_dups: false}
log: {format: json, access: json, proxies: [127.0.0.0/8, "::1/128"]}
drain: {delaySeconds: 0}`, toJSON(main), toJSON(included), toJSON(awkward))
	}
	r.apply(values("{{ first }}"))
	headless := r.statefulSet().Spec.ServiceName
	p := r.newPod("", headless).start().awaitReady()
	must(t, p.page("/mark").answers(http.StatusOK, "{{ first }}"))
	must(t, p.page("/").answers(http.StatusOK, "#1"))
	p.expect(strings.ReplaceAll(awkward, `"`, `\"`), "cacheadm", "param.show", "vmod_path")
	must(t, get(p.template.Metadata.Annotations["prometheus.io/port"], "/metrics").answers(http.StatusOK, "# TYPE"))

	// An upgrade of the VCL keeps the secret, the pod and its objects.
	secret := r.secret("shop-cached-admin")["secret"]
	r.apply(values("second"))
	if after := r.secret("shop-cached-admin")["secret"]; len(secret) < 32 || !bytes.Equal(after, secret) {
		t.Errorf("the secret went from %q to %q", secret, after)
	}
	if r.statefulSet().Metadata.Generation != 1 {
		t.Error("a change of the VCL replaces the pods")
	}
	p.syncVolumes()
	p.await(p.page("/mark"), http.StatusOK, "second")
	must(t, p.page("/").answers(http.StatusOK, "#1"))

	notes, err := helm(t, r.api, values("second"), "upgrade", "shop", r.chart, "--namespace", r.namespace, "--dry-run=client")
	must(t, err)
	_, ban, _ := strings.Cut(notes, " exec shop-cached-0 -- ")
	p.expect("== 127.0.0.1:6082: 200", "sh", "-c", ban)
	must(t, p.page("/").answers(http.StatusOK, "#2"))

	must(t, p.Stop())
	for line := range strings.Lines(p.Log()) {
		if !strings.HasPrefix(line, "{") || strings.Contains(line, `"WARN"`) {
			t.Errorf("it logged %s", line)
		}
	}
}

func testDrain(r release) {
	t := r.t
	needIsolation(t)
	o := startOrigin(t)
	const delay, timeout = 5, 100
	r.apply(freePorts(t) + fmt.Sprintf("backend: 127.0.0.1:%s\ndrain: {delaySeconds: %d, timeoutSeconds: %d}", o.port, delay, timeout))
	p := r.newPod("").start().awaitReady()
	if grace := p.template.Spec.TerminationGracePeriodSeconds; grace <= delay+timeout {
		t.Errorf("the grace period is %d s", grace)
	}
	slow := make(chan error, 1)
	go func() { slow <- p.page("/slow").answers(http.StatusOK, "/slow") }()
	<-o.held

	must(t, p.Signal(syscall.SIGTERM))
	p.await(p.probe(p.spec.ReadinessProbe), http.StatusServiceUnavailable, "")
	must(t, p.probe(p.spec.LivenessProbe).answers(http.StatusOK, ""))
	must(t, p.page("/").answers(http.StatusOK, "#1"))
	must(t, p.Await(t.Context(), func() error {
		if _, err := p.page("/").send(); err == nil {
			return errors.New("the port is still open")
		}
		return nil
	}))
	o.held <- struct{}{}
	must(t, <-slow)
	must(t, p.Wait())
}

func testClusterWithDisk(r release) {
	t := r.t
	needIsolation(t)
	nats, err := rig.NewNATS(natsDir+"/nats-server", t.TempDir())
	must(t, err)
	nats.Address = "127.0.0.1:4222"
	values := fmt.Sprintf(`
backend: 127.0.0.1:%s
nats: {enabled: true, config: {cluster: {enabled: false}}}
disk: {enabled: true, size: 64Mi}
drain: {delaySeconds: 0, timeoutSeconds: 20}`, startOrigin(t).port)
	service, claim := "shop-nats."+r.namespace+".svc", t.TempDir()

	// Pods start beside NATS, and wait for it without being restarted.
	r.apply(freePorts(t) + values)
	token := string(r.secret("shop-cluster-token")["password"])
	first := r.newPod(t.TempDir(), service).start()
	must(t, first.probe(first.spec.ReadinessProbe).answers(http.StatusServiceUnavailable, "cluster"))
	nats.Env, nats.Settings = []string{"CACHED_TOKEN=" + token}, []string{"authorization { token: $CACHED_TOKEN }"}
	nats.EndWith(t, "NATS")
	must(t, nats.Start(t.Context()))
	first.awaitReady()

	r.apply(freePorts(t) + values)
	second := r.newPod(claim, service).start().awaitReady()
	for i, path := range []string{"/kept", "/now", "/meanwhile"} {
		must(t, second.page(path).answers(http.StatusOK, fmt.Sprint("#", i+1)))
	}
	ban := func(path string) {
		first.expect("", "cacheadm", "ban", "req.url == "+path)
		first.expect("", "cacheadm", "cluster.sync", "60")
	}
	ban("/now")
	must(t, second.page("/now").answers(http.StatusOK, "#4"))

	// A pod that is replaced keeps its pages, but for those that were banned while it was down.
	must(t, second.Stop())
	ban("/meanwhile")
	second = r.newPod(claim, service).start().awaitReady()
	must(t, second.page("/kept").answers(http.StatusOK, "#1"))
	must(t, second.page("/meanwhile").answers(http.StatusOK, "#5"))
	if grace := second.template.Spec.TerminationGracePeriodSeconds; grace <= 3*20 {
		t.Errorf("%d s do not cover the requests, the outbox and the disk store", grace)
	}
	if !slices.Contains(second.spec.Args, "--storage=disk,/var/lib/cached/disk,57M") {
		t.Errorf("the store does not take 90%% of its volume: %q", second.spec.Args)
	}
}
