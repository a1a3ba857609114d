package cache

import (
	"slices"
	"time"
)

// A response replaces every object that some request would get it instead of.
// Responses are ordered by when their fetches began, not by when they ended: a slow
// fetch may bring a page that a later and quicker one has shown to be outdated.

// scope returns the requests for which o is to be the only answer.
func (f *Fill) scope(o *Object) selector {
	if f.forced {
		return o.selector().without(SchemeField)
	}
	return o.selector()
}

// overlapping returns, of the variants that overlap o, those that are older, and
// reports whether any is newer. It takes over the slice.
func (f *Fill) overlapping(o *Object, variants []*core, config *Config) (older []*core, outdated bool) {
	scope := f.scope(o)
	older = variants[:0]
	for _, other := range variants {
		switch {
		case !other.selector().overlaps(scope, config):
		case other.is(inherited) || other.id < f.id:
			older = append(older, other)
		case !other.is(failure):
			outdated = outdated || other.selector().overlaps(o.selector(), config)
		}
	}
	// These suited the client's request, which the backend's may differ from.
	for _, other := range [...]*Object{f.stale, f.marker} {
		if other != nil && !other.is(dead) && !slices.Contains(older, other.core) {
			older = append(older, other.core)
		}
	}
	return older, outdated
}

// replaceOlder hides what o replaces, or else o itself. An o that was invalidated on
// its way has still shown its predecessors to be outdated. It needs the shard's lock.
func (f *Fill) replaceOlder(o *Object, config *Config) {
	older, outdated := f.overlapping(o, f.shard.variants(o.hash, f.scope(o)), config)
	if o.is(failure) {
		now := time.Now().UnixNano()
		outdated = outdated || slices.ContainsFunc(older, func(old *core) bool { return old.servesAt(now) })
		older = slices.DeleteFunc(older, func(old *core) bool { return old.servable() && !old.is(failure) })
	} else {
		f.invalidateEarlierFetches(f.scope(o), config)
	}
	if outdated {
		o.hide()
	}
	for _, old := range older {
		old.set(superseded)
	}
	f.predecessors = older
}

// invalidateEarlierFetches keeps earlier fetches from storing their responses later, when this
// one's may be gone.
func (f *Fill) invalidateEarlierFetches(scope selector, config *Config) {
	for _, other := range f.shard.flights[f.key].fills {
		if other.id < f.id && !other.purged && other.predicted.overlaps(scope, config) {
			other.purge(f.cache.purges.clock.Add(1))
		}
	}
}

func (f *Fill) dropPredecessors() {
	for _, old := range f.predecessors {
		killed := f.cache.kill(old)
		if killed {
			f.cache.counts.superseded.Add(1)
			event := old.removal(Superseded)
			event.Successor = f.object.xid
			f.cache.report(event)
		}
	}
	f.predecessors = nil
}

// reinstatePredecessors follows a body that broke off.
func (f *Fill) reinstatePredecessors() {
	for _, old := range f.predecessors {
		old.unset(superseded)
	}
	f.predecessors = nil
}
