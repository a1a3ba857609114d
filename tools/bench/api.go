package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"cached/internal/test/rig"
)

const (
	apiNodes = 3
	apiRate  = 2000
	// apiSenders is enough to keep up the rate while replies take 100 ms.
	apiSenders = 200
	apiToken   = "the-token-of-the-benchmark"
)

// api measures a steady flow of invalidations through the HTTP API of a cluster with disk stores. Each
// removes one object on every node. Its time runs from when it was due, so a late start counts against it.
func (b *bench) api() {
	table("Invalidations through the API of three nodes with disk stores",
		"Answered when", "Invalidations a second", "Median", "p99", "Slowest", "CPU of the nodes for each")
	urls, stopNATS := b.startNATS()
	defer stopNATS()
	token := filepath.Join(scratch, "token")
	check(os.WriteFile(token, []byte(apiToken), 0o600))
	nodes, addresses := make([]*server, apiNodes), make([]string, apiNodes)
	for i := range nodes {
		check(rig.FreeAddresses(&addresses[i]))
		nodes[i] = b.start(cached, setup{size: "1g", disk: "256m", cores: bothCores, flags: []string{
			"-i", fmt.Sprint("node", i), "--cluster", urls, "--cluster-replicas", "3", "--api", addresses[i], "--credential", "bench:invalidate:" + token,
		}})
	}
	defer stop(nodes...)
	nodesCPU := func() (total time.Duration) {
		for _, s := range nodes {
			total += s.cpu()
		}
		return total
	}

	client := &http.Client{Timeout: rig.Patience, Transport: &http.Transport{MaxIdleConnsPerHost: apiSenders}}
	defer client.CloseIdleConnections()
	took := make([]time.Duration, int((time.Duration(b.rounds)*b.duration).Seconds()*apiRate))
	for _, kind := range []struct {
		name string
		sync bool
	}{{"Durable on the node that was asked", false}, {"Applied on every node", true}} {
		parallel(apiNodes, func(i int) { nodes[i].fill("xkey", 0, len(took)) })
		for _, s := range nodes {
			s.awaitIdle(500 * time.Millisecond)
		}
		began, cpu := time.Now(), nodesCPU()
		parallel(apiSenders, func(sender int) {
			for n := sender; n < len(took); n += apiSenders {
				due := began.Add(time.Duration(n) * time.Second / apiRate)
				time.Sleep(time.Until(due))
				purgeByAPI(client, addresses[sender%apiNodes], fmt.Sprint("page_", n), kind.sync)
				took[n] = time.Since(due)
			}
		})
		rate := float64(len(took)) / time.Since(began).Seconds()
		row(kind.name, figure(rate), duration(median(took)), duration(percentile(took, 99)), duration(slices.Max(took)), duration((nodesCPU()-cpu)/time.Duration(len(took))))
		for _, s := range nodes {
			poll("every node to lose every object", time.Millisecond, func() bool { return s.counter("n_object") <= 1 }) // One has shown that it serves.
		}
	}
	fmt.Println("\nAll processes are on one machine's loopback, so this excludes network distance.")
}

// purgeByAPI fails unless the tag had one object, and with sync unless every node has applied the purge.
func purgeByAPI(client *http.Client, address, tag string, sync bool) {
	request := must(http.NewRequest(http.MethodPost, "http://"+address+"/v1/invalidations", strings.NewReader(fmt.Sprintf(`{"tags": [%q], "sync": %t}`, tag, sync))))
	request.Header.Set("Authorization", "Bearer "+apiToken)
	response, err := client.Do(request)
	check(err)
	defer response.Body.Close()
	body := must(io.ReadAll(response.Body))
	var reply struct{ Objects, Nodes int }
	if err := json.Unmarshal(body, &reply); err != nil || reply.Objects != 1 || sync && reply.Nodes != apiNodes {
		fail(fmt.Errorf("purging %s: %s: %s", tag, response.Status, body))
	}
}
