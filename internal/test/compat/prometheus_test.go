//go:build compat

package compat_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"cached/internal/test/rig"
)

// A node with a disk store and a cluster has every metric. Its NATS need not be there.
func TestCompatDashboardQueriesHaveDataInPrometheus(t *testing.T) {
	t.Parallel()
	var metrics, prometheus, nats string
	check(t, rig.FreeAddresses(&metrics, &prometheus, &nats))
	dir := t.TempDir()
	s := startCached(t, startSite(t), "--metrics", metrics, "-s", "disk,"+filepath.Join(dir, "store")+",64m", "--cluster", "nats://"+nats)
	config := writeFile(t, filepath.Join(dir, "prometheus.yml"),
		fmt.Sprintf("scrape_configs: [{job_name: cached, scrape_interval: 1s, static_configs: [{targets: [%q]}]}]", metrics))
	server := background(t, command(t, "prometheus", "--config.file", config, "--storage.tsdb.path", filepath.Join(dir, "data"), "--web.listen-address", prometheus))

	dashboard, err := os.ReadFile("../../../contrib/grafana/cached.json")
	check(t, err)
	queries := regexp.MustCompile(`"expr": (".*"),`).FindAllSubmatch(dashboard, -1)
	if want := strings.Count(string(dashboard), `"expr"`); len(queries) != want || want == 0 {
		t.Fatalf("found %d of %d queries", len(queries), want)
	}
	for i, quoted := range queries {
		var query string
		check(t, json.Unmarshal(quoted[1], &query))
		query = strings.NewReplacer("$instance", ".*", "$__rate_interval", "1m").Replace(query)
		server.await(t, "a number from "+query, func() bool {
			for _, path := range []string{"/page", "/pass", fmt.Sprint("/miss", i)} {
				s.get(t, path, nil)
			}
			return hasNumber(t, "http://"+prometheus+"/api/v1/query?query="+url.QueryEscape(query))
		})
	}
}

func hasNumber(t *testing.T, url string) bool {
	response, err := http.Get(url)
	if err != nil {
		return false // Prometheus is starting.
	}
	defer response.Body.Close()
	var reply struct {
		Error string
		Data  struct {
			Result []struct{ Value [2]json.RawMessage }
		}
	}
	if err := json.NewDecoder(response.Body).Decode(&reply); err == nil && response.StatusCode == http.StatusBadRequest {
		t.Fatalf("%s: %s", url, reply.Error)
	}
	for _, series := range reply.Data.Result {
		if string(series.Value[1]) != `"NaN"` {
			return true
		}
	}
	return false
}
