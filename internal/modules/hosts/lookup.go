package hosts

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"cached/vmod"
)

const (
	// minInterval keeps a lifetime of nearly zero from becoming a busy loop.
	minInterval = 100 * time.Millisecond
	// maxProbeWait is above a probe's default timeout.
	maxProbeWait = 3 * time.Second
)

// Answer is the addresses of a host, or the targets of a service.
type Answer struct {
	Addresses []netip.Addr
	Targets   []Target
	Lifetime  time.Duration
}

// Target is an SRV record.
type Target struct {
	Host                   string
	Port, Priority, Weight uint16
}

// server is the backend of one address, which names may share.
type server struct {
	vmod.Listed
	users int
}

func (t *Table) nudge() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// run starts the lookups that are due and drops unused names, until warm ends.
func (t *Table) run(warm context.Context) {
	var lookups sync.WaitGroup
	defer lookups.Wait()
	for warm.Err() == nil {
		next := t.startDue(warm, &lookups)
		select {
		case <-time.After(time.Until(next)):
		case <-t.wake:
		case <-warm.Done():
		}
	}
}

// startDue returns when there will be more to do, unless a nudge comes first.
func (t *Table) startDue(warm context.Context, lookups *sync.WaitGroup) time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	next := now.Add(time.Hour)
	wakeAt := func(at time.Time) {
		if at.Before(next) {
			next = at
		}
	}
	for _, n := range t.names {
		if !n.pinned {
			expiry := time.UnixMilli(n.used.Load()).Add(max(t.UsageTimeout, minInterval))
			if now.After(expiry) {
				t.drop(n)
				continue
			}
			wakeAt(expiry)
		}
		switch {
		case n.cancel != nil:
		case now.Before(n.due):
			wakeAt(n.due)
		case t.lookups[n.Foreign] < maxLookups/2:
			var ctx context.Context
			ctx, n.cancel = context.WithCancel(warm)
			t.lookups[n.Foreign]++
			lookups.Go(func() { t.refresh(ctx, n) })
		}
	}
	return next
}

// refresh looks a name up. New addresses get requests only after their first probe, and
// the old ones serve until then.
func (t *Table) refresh(ctx context.Context, n *name) {
	answer, err := t.lookUp(ctx, n.Key)
	var found *finding
	if err == nil {
		found = t.prepare(n, answer)
		patience, cancel := context.WithTimeout(ctx, min(maxProbeWait, t.FirstLookupTimeout/2))
		for _, m := range found.members {
			t.backends.AwaitProbe(patience, m.Director)
		}
		cancel()
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.nudge()
	interrupted := ctx.Err() != nil
	n.cancel()
	n.cancel = nil
	t.lookups[n.Foreign]--
	if interrupted {
		return
	}
	wait := answer.Lifetime
	if err != nil || found.err != nil {
		n.retry = min(max(2*n.retry, t.FirstRetry), t.RetryAfter)
		wait = n.retry
	} else {
		n.retry = 0
	}
	if err == nil {
		t.publish(n, found)
		wait = min(wait, answer.Lifetime)
	} else if before := n.found.Load(); len(before.members) == 0 {
		n.found.Store(&finding{err: err, changed: before.changed})
	}
	n.due = time.Now().Add(max(wait, minInterval))
	n.settle()
}

// lookUp keeps a panic over someone else's answer from ending the process.
func (t *Table) lookUp(ctx context.Context, key Key) (answer Answer, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the lookup has panicked: %v", cause)
		}
	}()
	if addr, err := netip.ParseAddr(key.Host); err == nil && !key.Service {
		return Answer{Addresses: []netip.Addr{addr}, Lifetime: time.Hour}, nil
	}
	return t.LookUp(ctx, key)
}

// prepare makes the members that an answer calls for.
func (t *Table) prepare(n *name, answer Answer) *finding {
	t.mu.Lock()
	defer t.mu.Unlock()
	found := &finding{err: errors.New("the lookup has found nothing")}
	take := func(d vmod.Director, rank, weight int, err error) {
		if err != nil {
			found.err = err
		} else {
			found.members = append(found.members, member{d, rank, weight})
		}
	}
	// A fixed order keeps the same ones in use if there are too many.
	for _, addr := range slices.Compact(slices.SortedFunc(slices.Values(answer.Addresses), netip.Addr.Compare)) {
		if len(found.members) < MaxMembers && !n.dropped.Load() {
			// Both families usually lead to the same machines, and many listen on only one.
			s, err := t.hold(n, addr.Unmap())
			take(s, addr.Unmap().BitLen(), 0, err)
		}
	}
	for _, target := range slices.SortedFunc(slices.Values(answer.Targets), compareTargets) {
		if len(found.members) < MaxMembers && !n.dropped.Load() {
			d, err := t.target(target, n.Foreign)
			take(d, int(target.Priority), int(target.Weight), err)
		}
	}
	if len(found.members) > 0 {
		found.err = nil
	}
	return found
}

func compareTargets(a, b Target) int {
	return cmp.Or(cmp.Compare(a.Priority, b.Priority), cmp.Compare(a.Host, b.Host), cmp.Compare(a.Port, b.Port))
}

// target returns the director for an SRV record. The caller holds t.mu.
func (t *Table) target(target Target, foreign bool) (vmod.Director, error) {
	n, err := t.add(Key{Host: target.Host, Port: strconv.Itoa(int(target.Port)), Foreign: foreign}, false)
	if err != nil {
		return nil, err
	}
	return n.handle, nil
}

// hold returns the backend for an address of n. The caller holds t.mu.
func (t *Table) hold(n *name, addr netip.Addr) (vmod.Director, error) {
	if err := t.admit(addr, n.Foreign); err != nil {
		return nil, err
	}
	origin := t.Origin
	origin.Host, origin.Port = addr.String(), n.port
	where := origin.Host + ":" + n.Port
	if t.PerHost {
		where = n.Host + "." + where
		origin.HostHeader = cmp.Or(origin.HostHeader, bracketed(n.Host))
	}
	if origin.Via != nil {
		origin.Authority = cmp.Or(n.Authority, t.Authority, vmod.Set(cmp.Or(t.Origin.HostHeader, n.Host))).Text
		if origin.Authority != n.Host || !t.PerHost {
			where += "/" + origin.Authority
		}
	}
	origin.Name += "(" + where + ")"
	origin.HostHeader = cmp.Or(origin.HostHeader, bracketed(origin.Host))

	s := t.servers[origin.Name]
	if s == nil {
		charged := t.charge(n, vmod.OriginSize)
		if !charged {
			return nil, errors.New("there is no room for another backend")
		}
		listed, err := t.backends.AddOrigin(origin)
		if err != nil {
			t.account.Refund(vmod.OriginSize)
			return nil, err
		}
		s = &server{Listed: listed}
		t.servers[origin.Name] = s
	}
	if _, held := n.held[s]; !held {
		s.users++
	}
	n.held[s] = 0
	return s.Listed, nil
}

// publish puts a finding in force, and lets go of the backends that have been kept long
// enough. The caller holds t.mu.
func (t *Table) publish(n *name, found *finding) {
	before := n.found.Load()
	found.changed = time.Now()
	if slices.Equal(before.members, found.members) {
		found.changed = before.changed
	}
	n.found.Store(found)
	for s := range n.held {
		if !slices.ContainsFunc(found.members, func(m member) bool { return m.Director == s.Listed }) {
			n.held[s]++
			if n.held[s] > t.Keep || len(n.held) > 2*MaxMembers {
				t.release(n, s)
			}
		}
	}
}

// release undoes hold. The caller holds t.mu.
func (t *Table) release(n *name, s *server) {
	delete(n.held, s)
	s.users--
	if s.users == 0 {
		delete(t.servers, s.Name())
		s.Remove()
		t.account.Refund(vmod.OriginSize)
	}
}
