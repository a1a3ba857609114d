package txn

import (
	"slices"
	"strconv"
	"strings"

	"github.com/dunglas/httpsfv"

	"cached/internal/param"
	"cached/internal/wire/header"
)

// CacheControl is beresp.cache_control: the directives that govern this cache.
func (c *Context) CacheControl() string {
	fields := c.Fetch.Beresp.Header
	if directives, ok := TargetedControl(fields, c.Params); ok {
		return directives
	}
	return fields.Value("Cache-Control")
}

// TargetedControl reads CDN-Cache-Control (RFC 9213), and reports whether it takes the place of
// Cache-Control and Expires. It returns the directives that we know, as Cache-Control has them.
func TargetedControl(fields header.List, params *param.Values) (directives string, ok bool) {
	if !params.Standards.CDNCacheControl || !fields.Has("CDN-Cache-Control") {
		return "", false
	}
	dictionary, err := httpsfv.UnmarshalDictionary(slices.Collect(fields.Values("CDN-Cache-Control")))
	if err != nil || len(dictionary.Names()) == 0 {
		return "", false
	}
	var known []string
	var forbids, mistyped bool
	for _, name := range dictionary.Names() {
		member, _ := dictionary.Get(name)
		item, _ := member.(httpsfv.Item)
		switch name {
		case "max-age", "s-maxage", "stale-while-revalidate", "stale-if-error":
			if seconds, isInteger := item.Value.(int64); isInteger {
				known = append(known, name+"="+strconv.FormatInt(max(seconds, 0), 10))
			} else {
				mistyped = true
			}
		case "private", "no-cache", "no-store", "must-revalidate", "proxy-revalidate":
			// One that names fields counts for the whole response, as in Cache-Control.
			if item.Value == false {
				mistyped = true
			} else {
				known, forbids = append(known, name), forbids || !strings.HasSuffix(name, "revalidate")
			}
		}
	}
	// To drop just a mistyped lifetime would give the response default_ttl, whatever Cache-Control forbids.
	return strings.Join(known, ", "), forbids || !mistyped
}
