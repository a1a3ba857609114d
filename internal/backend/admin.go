package backend

import (
	"strings"
	"sync/atomic"
	"time"
)

// AdminHealth is what an operator has said about a backend or a director.
type AdminHealth int32

// The states of backend.set_health. Auto leaves health to probes.
const (
	Auto AdminHealth = iota
	Healthy
	Sick
)

// ParseAdminHealth reads the name of a state, in any case.
func ParseAdminHealth(name string) (AdminHealth, bool) {
	switch strings.ToLower(name) {
	case "auto":
		return Auto, true
	case "healthy":
		return Healthy, true
	case "sick":
		return Sick, true
	}
	return Auto, false
}

// Admin holds an AdminHealth and when it was set. Backends and directors embed
// it, and call Touch when they are made.
type Admin struct {
	order   atomic.Pointer[order] // nil until the operator has said anything
	touched atomic.Int64          // Unix nanoseconds
}

// order is one backend.set_health.
type order struct {
	health AdminHealth
	given  time.Time
}

func (o *order) healthOrAuto() AdminHealth {
	if o == nil {
		return Auto
	}
	return o.health
}

// SetAdminHealth overrides the probes, or with Auto stops doing so.
func (a *Admin) SetAdminHealth(h AdminHealth) {
	if a.order.Swap(&order{h, time.Now()}).healthOrAuto() != h {
		a.Touch()
	}
}

// Inherit makes the operator's latest word about either of the two hold for a.
func (a *Admin) Inherit(from *Admin) {
	own, theirs := a.order.Load(), from.order.Load()
	if own != nil && (theirs == nil || !theirs.given.After(own.given)) {
		return
	}
	if a.order.CompareAndSwap(own, theirs) { // or else an even later word has just come
		a.touched.Store(from.touched.Load())
	}
}

// Forced returns the operator's verdict, if there is one.
func (a *Admin) Forced() (healthy, forced bool) {
	h := a.order.Load().healthOrAuto()
	return h == Healthy, h != Auto
}

// Touch records a change at this moment.
func (a *Admin) Touch() { a.touched.Store(time.Now().UnixNano()) }

// Touched returns the time of the last change.
func (a *Admin) Touched() time.Time { return time.Unix(0, a.touched.Load()) }

// AdminWord returns the Admin column of backend.list. Probed says whether
// anything but the operator can make the owner sick.
func (a *Admin) AdminWord(probed bool) string {
	healthy, forced := a.Forced()
	if probed && !forced {
		return "probe"
	}
	return HealthWord(healthy || !forced)
}

// HealthWord returns "healthy" or "sick".
func HealthWord(healthy bool) string {
	if healthy {
		return "healthy"
	}
	return "sick"
}
