package cache

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestLeavingCompatCoversFetchesThatBeganUnderIt(t *testing.T) {
	r := newRig(t)
	r.configure(func(c *Config) { c.BanCompat = true })
	fill := r.lookup(get("/a"), Miss).Fill
	r.configure(func(c *Config) { c.BanCompat = false })
	r.ban("obj.status != 0")
	r.complete(fill, r.response(), "old")
	r.expect(get("/a"), Miss)
}

func TestATagPurgeOutlivesAChangeOfTagHeaders(t *testing.T) {
	r := newRig(t)
	fill := r.lookup(get("/a"), Miss).Fill
	r.PurgeTags([]string{"t"}, false, Source{})
	r.configure(func(c *Config) { c.TagHeaders = []string{"Other"} })
	r.complete(fill, r.response("xkey", "t"), "old")
	r.expect(get("/a"), Miss)
}

func TestALaterSoftPurgeDoesNotHideABanFromAWaiter(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		fill := r.lookup(get("/a"), Miss).Fill
		r.ban("obj.ttl > 1m")
		waiter := r.wait(get("/a"))
		r.SoftPurge(keyOf("/a"), 0, -1, -1, Source{})
		r.complete(fill, r.response(), "old")
		result := <-waiter
		equal(t, "outcome", result.Outcome, Miss)
		if result.Body.Close(); result.Fill != nil {
			result.Fill.Close()
		}
	})
}

func TestASoftPurgeDoesNotCountABannedObject(t *testing.T) {
	r := newRig(t)
	r.put("/a")
	r.ban("obj.status == 200")
	equal(t, "count", r.SoftPurge(keyOf("/a"), 0, -1, -1, Source{}), 0)
}

// Requests with any URL and host share one key, whatever they claim went into
// it. That may cost misses, but a hit has passed every ban since the last one.
func TestAWrongClaimAboutTheKeyNeverServesABannedObject(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.configure(func(c *Config) { c.LurkerAge = 0 })
		random := rand.New(rand.NewPCG(1, 0))
		choose := func(format string) string { return fmt.Sprintf(format, random.IntN(3)) }
		var unfaced []string
		hits := 0
		for range 4000 {
			url, host := choose("/%d"), choose("%d.example")
			onURL, onHost := "req.url == "+url, "req.http.host == "+host
			matching := []string{onURL, onHost, onURL + " && " + onHost}
			switch random.IntN(4) {
			case 0:
				text := matching[random.IntN(len(matching))]
				r.ban(text)
				unfaced = append(unfaced, text)
			case 1:
				pass(time.Second)
			default:
				result, err := r.Lookup(t.Context(), &Query{
					Request: &request{url, list("Host", host)}, Now: time.Now(),
					HashedURL: random.IntN(4) > 0, HashedHost: random.IntN(4) > 0,
				})
				r.must(err)
				if result.Body.Close(); result.Fill != nil {
					r.complete(result.Fill, r.response(), "")
				} else if hits++; slices.ContainsFunc(unfaced, func(text string) bool { return slices.Contains(matching, text) }) {
					t.Fatalf("%s%s was served in spite of %q", host, url, unfaced)
				}
				unfaced = nil
			}
		}
		if hits < 500 {
			t.Errorf("only %d hits: the workload has lost its balance", hits)
		}
	})
}
