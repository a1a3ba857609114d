package admin

import (
	"context"
	"time"

	"cached/cli"
)

// Upgraded is the outcome of an upgrade that has succeeded.
type Upgraded struct {
	PID     int    `json:"pid"`
	Version string `json:"version"`
	Objects int64  `json:"objects"`
	// Note says why objects were left behind, if any were.
	Note string        `json:"note,omitempty"`
	Took time.Duration `json:"-"`
}

func (h *handlers) upgradeCommand() cli.Command {
	return cli.Command{
		Name: "upgrade", Scope: cli.ScopeAdmin, Syntax: "upgrade [-j]", JSONVersion: 2,
		Summary: "Hand everything over to the program that is now on disk.",
		Doc: "The sockets, the objects, the bans, the VCLs and the changed parameters are kept, and the reply comes when the new process has them all. " +
			"If that fails, this one goes on, and the reply says why. SIGUSR2 does the same.",
		Run: h.upgrade,
	}
}

func (h *handlers) upgrade(_ context.Context, call *cli.Call) error {
	u, err := h.process.Upgrade()
	if err != nil {
		return cannot("The upgrade failed, and the daemon goes on as it was: %v", err)
	}
	call.Item(u)
	call.Printf("Process %d, cached %s, has taken over with %s in %.1f s.\n", u.PID, u.Version, objects(u.Objects), u.Took.Seconds())
	if u.Note != "" {
		call.Printf("%s.\n", u.Note)
	}
	return nil
}

// changing is for a command whose effect an upgrade under way would lose.
func (h *handlers) changing(run handler) handler {
	return func(ctx context.Context, call *cli.Call) error {
		done, err := h.Settings.Change()
		if err != nil {
			return cannot("Not run: %v.", err)
		}
		defer done()
		return run(ctx, call)
	}
}
