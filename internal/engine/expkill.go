package engine

import (
	"cached/cache"
	"cached/internal/observe/txlog"
)

// logExpKill logs an event in the life of an object, as the profile's release does.
func (e *Engine) logExpKill(event cache.Event) {
	if !e.Log.Enabled(txlog.ExpKill) {
		return
	}
	profile := &e.Params.Values().Profile
	removal := func(word string) {
		e.Log.Printf(0, txlog.ExpKill, "%s x=%d t=%.0f h=%d", word, event.XID, event.Left.Seconds(), event.Hits)
	}
	switch {
	case !profile.LogsRemovals && event.Kind == cache.Superseded:
	case !profile.LogsRemovals, event.Kind == cache.Scheduled, event.Kind == cache.NextExpiry:
		e.Log.Write(0, txlog.ExpKill, profile.Reword(event.String()))
	case event.Kind == cache.Removed:
		removal("EXP_Expired")
	case event.Kind == cache.Reclaimed:
		removal("EXP_Removed")
	default:
		e.Log.Write(0, txlog.ExpKill, event.String())
		removal("EXP_Removed")
	}
}
