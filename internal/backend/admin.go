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
	health  atomic.Int32
	touched atomic.Int64 // Unix nanoseconds
}

// SetAdminHealth overrides the probes, or with Auto stops doing so.
func (a *Admin) SetAdminHealth(h AdminHealth) {
	if AdminHealth(a.health.Swap(int32(h))) != h {
		a.Touch()
	}
}

// Forced returns the operator's verdict, if there is one.
func (a *Admin) Forced() (healthy, forced bool) {
	h := AdminHealth(a.health.Load())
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
