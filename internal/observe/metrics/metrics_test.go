package metrics

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"cached/internal/observe/stats"
)

func get(t *testing.T, h http.Handler, path string) (status int, body string) {
	t.Helper()
	response := httptest.NewRecorder()
	h.ServeHTTP(response, httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, nil))
	return response.Code, response.Body.String()
}

// scrape returns the metrics of a daemon with a store, a backend and some traffic.
func scrape(t *testing.T) string {
	t.Helper()
	r := stats.NewRegistry()
	r.Shard().Add(stats.CacheHit, 3)
	r.Shard().ObserveRequest(stats.HandlingHit, 80*time.Microsecond)
	r.Shard().ObserveFetch(2 * time.Second)
	r.OnCollect(func() { r.Set(stats.BansLurkerLag, 1500) })
	r.AddGroup(stats.MGT, "").Set(stats.MGTUptime, 60)
	r.AddGroup(stats.SMA, "s0").Set(stats.SMAGSpace, 1024)
	r.AddGroup(stats.DISK, "disk")
	r.AddGroup(stats.CLUSTER, "")
	r.AddGroup(stats.XKEY, "")
	r.AddGroup(stats.MEMPOOL, "sess0")
	r.AddGroup(stats.VCP, "")
	r.AddGroup(stats.WAITER, "pool0")
	r.AddGroup(stats.SMA, "odd\"\n\xff")
	r.AddGroup(stats.VBE, "boot.web.1").Set(stats.VBEHappy, 1) // discarded, but lingering
	r.AddGroup(stats.VBE, "boot.web.1").Set(stats.VBEHappy, 1<<63|0b1011)
	backends := []Backend{{"boot", "web.1", false}, {"boot", "web.1", true}, {"boot", "api", false}}

	status, body := get(t, NewHandler(Config{Stats: r, Version: "1.2", Backends: func() []Backend { return backends }}), "/metrics")
	if status != http.StatusOK {
		t.Fatalf("status %d: %s", status, body)
	}
	return body
}

func TestScrape(t *testing.T) {
	lines := strings.Split(scrape(t), "\n")
	for _, want := range []string{
		`# TYPE cached_cache_hit_total counter`,
		`cached_cache_hit_total 3`,
		`# TYPE cached_bans_lurker_lag_seconds gauge`,
		`cached_bans_lurker_lag_seconds 1.5`,
		`cached_mgt_uptime_seconds 60`,
		`cached_store_g_space_bytes{store="s0"} 1024`,
		`cached_store_g_alloc{store="odd\"\n` + "\uFFFD" + `"} 0`,
		`cached_vbe_happy{backend="web.1",vcl="boot"} 4`,
		`cached_backend_healthy{backend="web.1",vcl="boot"} 1`,
		`cached_backend_healthy{backend="api",vcl="boot"} 0`,
		`cached_request_duration_seconds_bucket{handling="hit",le="5e-05"} 0`,
		`cached_request_duration_seconds_bucket{handling="hit",le="0.0001"} 1`,
		`cached_fetch_duration_seconds_sum 2`,
		`cached_build_info{version="1.2"} 1`,
	} {
		if !slices.Contains(lines, want) {
			t.Errorf("missing: %s", want)
		}
	}
}

func TestChecks(t *testing.T) {
	h := NewHandler(Config{Stats: stats.NewRegistry(), Ready: func() error { return errors.New("the cache is stopped") },
		Warnings: func() []string { return []string{"cut off"} }})
	for _, tt := range []struct {
		path   string
		status int
		body   string
	}{
		{"/healthz", http.StatusOK, "ok\nwarning: cut off\n"},
		{"/readyz", http.StatusServiceUnavailable, "the cache is stopped\n"},
		{"/metrics", http.StatusOK, "cached_bans_pending 0\n"},
		{"/", http.StatusNotFound, ""},
	} {
		if status, body := get(t, h, tt.path); status != tt.status || !strings.Contains(body, tt.body) {
			t.Errorf("%s answers %d %q", tt.path, status, body)
		}
	}
}

func TestLivenessCanFail(t *testing.T) {
	h := NewHandler(Config{Stats: stats.NewRegistry(), Alive: func() error { return errors.New("beyond repair") }})
	if status, body := get(t, h, "/healthz"); status != http.StatusServiceUnavailable || body != "beyond repair\n" {
		t.Errorf("/healthz answers %d %q", status, body)
	}
}

// served maps the name of each series in a scrape to its labels.
func served(t *testing.T) map[string][]string {
	labelName := regexp.MustCompile(`[{,](\w+)="`)
	series := make(map[string][]string)
	for _, line := range regexp.MustCompile(`(?m)^(\w+).*`).FindAllStringSubmatch(scrape(t), -1) {
		labels := []string{"instance", "job"} // added by Prometheus
		for _, match := range labelName.FindAllStringSubmatch(line[0], -1) {
			labels = append(labels, match[1])
		}
		series[line[1]] = labels
	}
	return series
}

func TestEveryCounterIsServed(t *testing.T) {
	series, taken := served(t), make(map[string]bool)
	for _, kind := range stats.Kinds() {
		for _, def := range kind.Defs() {
			name := metricName(kind, def)
			if series[name] == nil || taken[name+def.Series.Value] {
				t.Errorf("%v.%s: %s is missing, or stands for two counters", kind, def.Name, name)
			}
			taken[name+def.Series.Value] = true
		}
	}
}

var (
	// labelLists finds the parts of a query or a legend that name labels.
	labelLists = regexp.MustCompile(`\{[^}]*\}|\bby \([^)]*\)|, \w+\)$`)
	literals   = regexp.MustCompile(`"[^"]*"|\[[^]]*\]`)
	identifier = regexp.MustCompile(`[a-zA-Z_]\w*`)
	functions  = []string{"sum", "min", "max", "rate", "histogram_quantile", "label_values"}
)

// checkQuery fails unless each word of a query is a known function, a series
// that is served, or a label of all the series in the query.
func checkQuery(t *testing.T, series map[string][]string, query, legend string) {
	t.Helper()
	bare := literals.ReplaceAllString(query, "")
	labels := identifier.FindAllString(strings.Join(append(labelLists.FindAllString(bare, -1), labelLists.FindAllString(legend, -1)...), " "), -1)
	names := identifier.FindAllString(labelLists.ReplaceAllString(bare, " "), -1)
	names = slices.DeleteFunc(names, func(name string) bool { return slices.Contains(functions, name) })
	if len(names) == 0 {
		t.Errorf("no metric in %q", query)
	}
	for _, name := range names {
		if series[name] == nil {
			t.Errorf("%s is not served: %s", name, query)
			continue
		}
		for _, label := range labels {
			if label != "by" && !slices.Contains(series[name], label) {
				t.Errorf("%s has no label %s: %s", name, label, query)
			}
		}
	}
}

func TestDashboardQueriesServedMetrics(t *testing.T) {
	text, err := os.ReadFile("../../../contrib/grafana/cached.json")
	if err != nil {
		t.Fatal(err)
	}
	var dashboard struct {
		Templating struct {
			List []struct{ Type, Query string }
		}
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	if err := json.Unmarshal(text, &dashboard); err != nil {
		t.Fatal(err)
	}
	series, checked := served(t), 0
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			checkQuery(t, series, variable.Query, "")
		}
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			checkQuery(t, series, target.Expr, target.LegendFormat)
			checked++
		}
	}
	if want := strings.Count(string(text), `"expr"`); checked != want || want == 0 {
		t.Errorf("checked %d of %d queries", checked, want)
	}
}

func TestGuideNamesServedMetrics(t *testing.T) {
	text, err := os.ReadFile("../../../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	series := served(t)
	for _, name := range regexp.MustCompile(`\bcached_\w+`).FindAllString(string(text), -1) {
		if series[name] == nil && series[name+"_bucket"] == nil {
			t.Errorf("%s is not served", name)
		}
	}
}
