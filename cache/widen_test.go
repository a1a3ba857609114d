package cache

import (
	"bytes"
	"testing"
)

func TestBansKeepCredentialsOutOfTheJournal(t *testing.T) {
	const secret = "hunter2"
	for expression, c := range map[string]struct {
		header, value string
		anonymous     Outcome // for a request without the header
	}{
		"req.http.Cookie == id=hunter2":                               {"Cookie", "id=hunter2", Hit},
		"req.http.cookie ~ hunter2":                                   {"Cookie", "a=b; id=hunter2", Hit},
		"req.http.COOKIE !~ hunter2":                                  {"Cookie", "", Hit},
		"req.http.Authorization != hunter2":                           {"Authorization", "other", Miss},
		"req.url ~ ^/ && req.http.Authorization ~ hunter2":            {"Authorization", "Bearer hunter2", Hit},
		"req.http.Proxy-Authorization ~ hunter2 && obj.status == 200": {"Proxy-Authorization", "hunter2", Hit},
	} {
		t.Run(expression, func(t *testing.T) {
			simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
				r.put("/a")
				r.put("/b")
				r.save()
				r.ban(expression)
				r.must(r.Sync())
				journal := r.tier.current().journal
				equal(t, "entries", len(journal), 1)
				for _, entry := range journal {
					equal(t, "the secret is in the journal", bytes.Contains(entry, []byte(secret)), false)
				}
				r = r.crash(t).restored()
				r.expect(get("/a", c.header, c.value), Miss)
				r.expect(get("/b"), c.anonymous)
			})
		})
	}
}
