package backend

import (
	"strings"
	"sync/atomic"
	"time"
)

// AdminHealth is the state that backend.set_health gives a backend or a director.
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
	override atomic.Pointer[override] // nil until the first backend.set_health
	touched  atomic.Int64             // Unix nanoseconds
}

// override is one backend.set_health.
type override struct {
	health AdminHealth
	set    time.Time
}

func (o *override) healthOrAuto() AdminHealth {
	if o == nil {
		return Auto
	}
	return o.health
}

// SetAdminHealth overrides the probes, or with Auto stops doing so.
func (a *Admin) SetAdminHealth(h AdminHealth) {
	previous := a.override.Swap(&override{h, time.Now()})
	if previous.healthOrAuto() != h {
		a.Touch()
	}
}

// Inherit copies the state of from, unless that of a was set later.
func (a *Admin) Inherit(from *Admin) {
	own, theirs := a.override.Load(), from.override.Load()
	if own != nil && (theirs == nil || !theirs.set.After(own.set)) {
		return
	}
	// The swap fails only if the state of a has just been set again, which is later still.
	copied := a.override.CompareAndSwap(own, theirs)
	if copied {
		a.touched.Store(from.touched.Load())
	}
}

// Forced returns the health that backend.set_health has set, if it is not Auto.
func (a *Admin) Forced() (healthy, forced bool) {
	h := a.override.Load().healthOrAuto()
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
