package proxy

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"cached/cache"
	"cached/internal/fetch"
	"cached/internal/invalidate"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

// invalidateChanged removes what an unsafe request has made out of date (RFC 9111, section 4.4, and
// RFC 9875). It comes before the response, so that the client's next request finds none of it.
func (r *Request) invalidateChanged(change *fetch.Change) {
	ops := slices.Concat(r.purgesOf(change.References), r.bansOf(change.Groups))
	if len(ops) == 0 {
		return
	}
	batch := r.Env.Invalidator.Begin(cache.Source{Who: "the answer to a " + r.Original.Method + " for " + r.Session.ClientIP})
	var err error
	damage := r.Env.OnDamage.Run("an invalidation", func() {
		for _, op := range ops {
			_, failure := batch.Do(r.Env.Alive, op)
			err = errors.Join(err, failure)
		}
	})
	if damage == nil {
		err = errors.Join(err, batch.Commit())
	}
	// The client gets its answer all the same, or it would repeat what the origin has done.
	if err != nil {
		r.Log.Printf(txlog.Error, "The invalidation after this request failed: %v", err)
	}
}

func (r *Request) purgesOf(references []string) (ops []invalidate.Op) {
	for _, reference := range references {
		var addresses []address
		for _, target := range resolveReference(r.scheme(), r.Original.Header.Value("Host"), r.Original.URL, reference) {
			addresses = append(addresses, r.addressesOf(target)...)
		}
		if addresses == nil && reference == "" {
			// VCL fails for a GET, or in a dry run. The request's own key is the best guess left.
			addresses = []address{{r.Hash, strings.Clone(r.Header.Value("Host")), strings.Clone(r.URL)}}
		}
		for _, a := range addresses {
			if !slices.ContainsFunc(ops, func(op invalidate.Op) bool { return op.Key == a.key }) {
				ops = append(ops, invalidate.Op{Kind: invalidate.Purge, Key: a.key, Target: a.host + a.url})
			}
		}
	}
	return ops
}

// bansOf bans rather than purging tags, because a group may hold commas and spaces, and ends at its host.
func (r *Request) bansOf(groups []string) (ops []invalidate.Op) {
	if len(groups) == 0 {
		return nil
	}
	names := make([]string, len(groups))
	for i, group := range groups {
		names[i] = regexp.QuoteMeta(group)
	}
	member := []string{"obj.http.Cache-Groups", "~", `(?:^|,)[ \t]*(?:` + strings.Join(names, "|") + ")"}
	// VCL often passes a POST before it has tidied the host that pages are stored under.
	hosts := []string{strings.ToLower(r.Header.Value("Host"))}
	for _, a := range r.addressesOf(r.Original.URL) {
		hosts = append(hosts, strings.ToLower(a.host))
	}
	slices.Sort(hosts)
	for _, host := range slices.Compact(hosts) {
		words := member
		if host != "" {
			words = slices.Concat(member, []string{"&&", "req.http.host", "==", strings.Clone(host)})
		}
		ops = append(ops, invalidate.Op{Kind: invalidate.Ban, Words: words})
	}
	return ops
}

// scheme is the one that the client used, as far as is known.
func (r *Request) scheme() string {
	if r.secure || header.EqualFold(r.Header.Value(txn.ForwardedProto), "https") {
		return "https"
	}
	return "http"
}

// resolveReference returns the request targets that a reference leads to: as it is written, and as a
// browser would send it. There are none if it is of another origin.
func resolveReference(scheme, host, base, reference string) (targets []string) {
	if reference == "" {
		return []string{base}
	}
	// Keys are made of targets as they are spelled, so package url must neither decode nor refuse a percent sign.
	from, err := url.ParseRequestURI(strings.ReplaceAll(base, "%", "%25"))
	if err != nil {
		from = &url.URL{Path: "/"}
	}
	from.Scheme, from.Host = scheme, host
	to, err := from.Parse(strings.ReplaceAll(reference, "%", "%25"))
	if err != nil || to.Scheme != scheme || !strings.EqualFold(to.Hostname(), from.Hostname()) || portOf(to) != portOf(from) {
		return nil
	}
	path, query := cmp.Or(to.Path, "/"), strings.ReplaceAll(to.RawQuery, "%25", "%")
	if query != "" || to.ForceQuery {
		query = "?" + query
	}
	return http1.Spellings(path + query)
}

func portOf(u *url.URL) string {
	if u.Scheme == "https" {
		return cmp.Or(u.Port(), "443")
	}
	return cmp.Or(u.Port(), "80")
}

// address is where VCL looks for a page: its key, and its host and URL as VCL leaves them.
type address struct {
	key       cache.Key
	host, url string
}

// addressesOf returns where a GET of the target would look, from this client and from a visitor without
// its credentials. The request's own key would not do, since VCL tends to pass before it rewrites.
func (r *Request) addressesOf(target string) (addresses []address) {
	if a, ok := r.rehearseGet(target); ok {
		addresses = append(addresses, a)
	}
	if fields := r.Original.Header; fields.Has("Cookie") || fields.Has("Authorization") {
		if a, ok := r.rehearseGet(target, "Cookie", "Authorization"); ok {
			addresses = append(addresses, a)
		}
	}
	return addresses
}

// rehearseGet has a dry run of vcl_recv and vcl_hash, with the request's headers but for those named.
func (r *Request) rehearseGet(target string, without ...string) (a address, ok bool) {
	get := r.proxy.NewRequest(r.Session, discard{}, r.Now)
	defer get.Release()
	get.VCL, get.Dry = cmp.Or(r.entryVCL, r.VCL).Retain(), new(txn.DryRun)
	get.Transport, get.Time, get.Timeouts = r.Transport, r.Now, new(txn.SessionTimeouts)
	get.Restore(&r.Original)
	get.Method, get.URL = http.MethodGet, target
	for _, name := range append(without, "Content-Length", "Content-Type", "Transfer-Encoding") {
		get.Header.Del(name)
	}
	get.Save(&get.Original)
	for ; get.Restarts <= get.Params.MaxRestarts; get.Restarts++ {
		stateRecv(get)
		steps := get.Dry.Steps
		if steps[len(steps)-1].Action != txn.ActionLookup {
			break // VCL has failed.
		}
		if steps[len(steps)-2].Action != txn.ActionRestart {
			return address{get.Hash, strings.Clone(get.Header.Value("Host")), strings.Clone(get.URL)}, true
		}
	}
	return a, false
}

// mustSeeAnswer reports whether a request that the built-in VCL pipes, for its unknown
// method, is passed instead. The answer may call for an invalidation, and a pipe reads none.
func (r *Request) mustSeeAnswer() bool {
	return r.Params.Standards.Invalidates() && r.decided.Cite().File == txn.BuiltinFile &&
		!fetch.IsSafe(r.Method) && r.Method != http.MethodConnect && !r.Header.Has("Upgrade")
}
