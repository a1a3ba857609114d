package txn

import "testing"

func TestHashedPartsFollowTheFinalRequest(t *testing.T) {
	for _, c := range []struct {
		hashed            []string
		url, host         string
		wantURL, wantHost bool
	}{
		{[]string{"/a", "example.com"}, "/a", "example.com", true, true},
		{[]string{"/a", "example.com"}, "/changed", "example.com", false, true},
		{[]string{"/a", "example.com"}, "/a", "changed.example", true, false},
		{[]string{"/aexample.com"}, "/a", "example.com", false, false},
		{[]string{"/a", "127.0.0.1"}, "/a", "", true, true},
	} {
		var r Request
		for _, value := range c.hashed {
			r.HashData(value)
		}
		if r.URL = c.url; c.host != "" {
			r.Header.Add("Host", c.host)
		}
		if url, host := r.HashedParts(); url != c.wantURL || host != c.wantHost {
			t.Errorf("%+v: got %t, %t", c, url, host)
		}
	}
}
