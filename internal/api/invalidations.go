package api

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/engine"
	"cached/internal/invalidate"
	"cached/internal/wire/header"
)

// maxTargets bounds the URLs, prefixes and bans of one request. Its tags are one purge.
const maxTargets = 1000

// An order is what a request asks to have invalidated, in any dialect.
type order struct {
	tags, prefixes, bans []string
	sites                []string // ids of zones or services, to be purged whole
	pages                []page
	soft, refill         bool
	hold                 time.Duration
	// count has each ban visit the objects, so that the reply can say how many it matched.
	count bool
}

// An outcome is the reply to POST /v1/invalidations.
type outcome struct {
	Objects int64 `json:"objects"`
	Soft    bool  `json:"soft"`
	DryRun  bool  `json:"dry_run"`
	// Counted says that Objects leaves out no ban.
	Counted   bool   `json:"counted"`
	Undecided int64  `json:"undecided,omitempty"`
	Refills   int64  `json:"refills,omitempty"`
	Note      string `json:"note,omitempty"`
	// Nodes have applied it, and Silent ones were not waited for. Both are for sync.
	Nodes  int      `json:"nodes,omitempty"`
	Silent []string `json:"silent,omitempty"`
}

// invalidationBody is the body of POST /v1/invalidations.
type invalidationBody struct {
	order
	urls         []string
	dryRun, sync bool
}

func (b *invalidationBody) fields() fields {
	return fields{
		"tags": texts(&b.tags), "urls": texts(&b.urls), "prefixes": texts(&b.prefixes), "bans": texts(&b.bans),
		"soft": flag(&b.soft), "hold": period(&b.hold), "refill": flag(&b.refill),
		"count": flag(&b.count), "dry_run": flag(&b.dryRun), "sync": flag(&b.sync),
	}
}

func (s *Server) invalidate(r *request) (any, error) {
	body := invalidationBody{order: order{count: true}}
	if err := r.read(body.fields()); err != nil {
		return nil, err
	}
	body.pages = pagesAt(body.urls...)
	ops, err := s.plan(r.Context(), body.order)
	if err != nil {
		return nil, err
	}
	apply := s.apply
	if body.dryRun {
		apply = s.rehearse
	}
	total, err := apply(r, ops)
	if err != nil {
		return nil, err
	}
	reply := outcome{
		Objects: total.Objects, Soft: body.soft, DryRun: body.dryRun, Undecided: total.Undecided, Refills: total.Refills, Note: total.Note(),
		Counted: body.dryRun || !slices.ContainsFunc(ops, func(op invalidate.Op) bool { return op.Kind == invalidate.Ban }),
	}
	if body.sync && !body.dryRun {
		reply.Nodes, reply.Silent, err = s.sync(r.Context())
	}
	return reply, err
}

// carryOut is for the dialects whose replies have no count.
func (s *Server) carryOut(r *request, o order) error {
	ops, err := s.plan(r.Context(), o)
	if err == nil {
		_, err = s.apply(r, ops)
	}
	return err
}

// plan checks an order, and returns its invalidations. None of them will be rejected.
func (s *Server) plan(ctx context.Context, o order) ([]invalidate.Op, error) {
	switch targets := len(o.pages) + len(o.prefixes) + len(o.sites) + len(o.bans); {
	case targets+len(o.tags) == 0:
		return nil, badRequest("The request names nothing to invalidate")
	case targets > maxTargets:
		return nil, badRequest("The request has more than %d URLs, prefixes and bans", maxTargets)
	case slices.ContainsFunc(o.tags, isBlankTag):
		return nil, badRequest("A tag is empty, or has only commas and spaces")
	}
	p := &planner{order: o, ctx: ctx, engine: s.config.Engines.Running()}
	for _, page := range o.pages {
		if err := eachSpelling(page.url, func(at location) error { return p.addPage(at, page.headers) }); err != nil {
			return nil, err
		}
	}
	if len(o.tags) > 0 { // After the keys, whose soft purge would count again what is stale already.
		p.purges = append(p.purges, invalidate.Op{Kind: o.kind(invalidate.TagPurge, invalidate.TagPurgeSoft), Words: o.tags})
	}
	for _, prefix := range o.prefixes {
		if err := eachSpelling(prefix, p.addPrefix); err != nil {
			return nil, err
		}
	}
	for _, id := range o.sites {
		if err := p.addSite(id); err != nil {
			return nil, err
		}
	}
	for _, text := range o.bans {
		p.bans = append(p.bans, invalidate.Op{Kind: o.banKind(), Text: text})
	}
	// The purges come first, since a ban that counts takes a while.
	ops := slices.Concat(p.purges, p.bans)
	for i := range ops {
		ops[i].FromAdmin, ops[i].Hold, ops[i].Refill = true, o.hold, o.refill
		if err := ops[i].Check(); err != nil {
			return nil, badRequest("Cannot invalidate %.200q: %v", ops[i].Text+ops[i].Target+strings.Join(ops[i].Words, " "), err)
		}
	}
	return ops, nil
}

func isBlankTag(tag string) bool {
	return !slices.ContainsFunc([]byte(tag), func(c byte) bool { return !header.EndsTag(c) })
}

func (o *order) kind(hard, soft invalidate.Kind) invalidate.Kind {
	if o.soft {
		return soft
	}
	return hard
}

func (o *order) banKind() invalidate.Kind {
	if o.count {
		return o.kind(invalidate.BanNow, invalidate.BanSoft)
	}
	return o.kind(invalidate.Ban, invalidate.BanSoft)
}

// apply returns once the invalidations are durable.
func (s *Server) apply(r *request, ops []invalidate.Op) (cache.Count, error) {
	total, err := s.config.Engines.InvalidateAll(r.Context(), cache.Source{Who: r.bearer.Who()}, ops)
	switch {
	case err == nil:
		return total, nil
	case errors.Is(err, engine.ErrStopped):
		return total, stopped()
	case errors.Is(err, invalidate.ErrUncounted):
		return total, failf(http.StatusServiceUnavailable, "The invalidation applies, but %v", err)
	}
	return total, failf(http.StatusServiceUnavailable, "%v", err)
}

func (s *Server) rehearse(r *request, ops []invalidate.Op) (cache.Count, error) {
	e := s.config.Engines.Running()
	if e == nil {
		return cache.Count{}, stopped()
	}
	total, err := e.Invalidator.RehearseAll(r.Context(), ops)
	if err != nil {
		return total, failf(http.StatusServiceUnavailable, "Counting ended early: %v", err)
	}
	return total, nil
}
