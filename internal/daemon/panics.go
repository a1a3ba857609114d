package daemon

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"cached/cli"
	"cached/internal/base/panics"
	"cached/internal/observe/stats"
)

// contain, when deferred, turns a panic into an error and a report. It is for
// work outside any request or command, where a panic would end the process.
func (d *Daemon) contain(what string, err *error) {
	if panics.Reporter(d.recordPanic).Recovered(what, recover()) != nil {
		*err = fmt.Errorf("internal error in %s: see panic.show", what)
	}
}

func (d *Daemon) contained(what string, task func()) func() {
	return func() {
		defer d.contain(what, new(error))
		task()
	}
}

// spawn runs a task that Close waits for.
func (d *Daemon) spawn(what string, task func()) { d.services.Go(d.contained(what, task)) }

// spawn runs a task that stop waits for.
func (c *child) spawn(what string, task func()) { c.tasks.Go(c.daemon.contained(what, task)) }

// recordPanic keeps the report of a recovered panic for panic.show.
func (d *Daemon) recordPanic(report string) {
	d.logger.Error("panic", "report", report)
	d.management.Inc(stats.MGTChildPanic)
	d.lastPanic.Store(new(fmt.Sprintf("Panic at: %s\n%s", time.Now().UTC().Format(http.TimeFormat), report)))
}

func (d *Daemon) panicShow(_ context.Context, call *cli.Call) error {
	switch report := d.lastPanic.Load(); {
	case report == nil:
		return cannot("Child has not panicked or panic has been cleared")
	case call.JSON:
		call.Item(*report)
	default:
		call.Printf("%s\n", *report)
	}
	return nil
}

func (d *Daemon) panicClear(_ context.Context, call *cli.Call) error {
	zero := len(call.Args) > 0
	if zero && call.Args[0] != "-z" {
		return badArgument("Unknown parameter \"%s\".", call.Args[0])
	}
	if zero {
		d.management.Set(stats.MGTChildPanic, 0)
	}
	if d.lastPanic.Swap(nil) == nil && !zero {
		return cannot("No panic to clear")
	}
	return nil
}
