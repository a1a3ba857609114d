// Package panics turns a panic into a report, so that a bug costs one task and
// not the process. It holds no state.
//
// Contain a task only if its deferred calls put back all that it shares with
// others. Elsewhere, to end the process is safer than to go on.
package panics

import (
	"fmt"
	"runtime/debug"
)

// A Reporter is given the task, cause and stack of each panic. Nil drops them.
type Reporter func(report string)

// Contain ends a panic of the function that defers it, and reports it.
func (r Reporter) Contain(task string) {
	_ = r.Recovered(task, recover()) // It has been reported.
}

// Run returns an error if the work panics.
func (r Reporter) Run(task string, work func()) (err error) {
	defer func() { err = r.Recovered(task, recover()) }()
	work()
	return nil
}

// Recovered reports what recover returned, unless that is nil, and returns it as
// an error. Only while the deferred function runs is the stack that of the panic.
func (r Reporter) Recovered(task string, cause any) error {
	if cause == nil {
		return nil
	}
	if r != nil {
		r(fmt.Sprintf("panic in %s: %v\n\n%s", task, cause, debug.Stack()))
	}
	return fmt.Errorf("internal error in %s: %v", task, cause)
}
