package txn

import (
	"cached/cache"
	"cached/internal/invalidate"
)

// A DryRun collects what VCL does with a request that is only being explained.
type DryRun struct {
	Steps []Step
	// Lookups has one for each time that the request reached the cache, which a restart can repeat.
	Lookups []Lookup
	// Invalidations are those that VCL asked for. None was applied.
	Invalidations []invalidate.Entry
}

// A Lookup is a key, with the host and URL that VCL had by then.
type Lookup struct {
	Key       cache.Key
	Host, URL string
	// OwnHash says that VCL has a part in the key, so other requests for the URL may get others.
	OwnHash bool
}

// A Step is one run of a built-in subroutine.
type Step struct {
	Sub    Sub
	Action Action
	By     Decision
	// Failure is why the action is ActionFail.
	Failure string
}

// DryRun implements vmod.Context.
func (c *Context) DryRun() bool { return c.Dry != nil }

// rehearse is Invalidate for a dry run.
func (t *Task) rehearse(op invalidate.Op) (cache.Count, error) {
	entry, count, err := t.Env.Invalidator.Rehearse(t.Env.Alive, op)
	t.Dry.Invalidations = append(t.Dry.Invalidations, entry)
	if entry.Rejected != "" {
		t.RejectedBan = err
	}
	return count, err
}
