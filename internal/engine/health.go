package engine

import (
	"errors"
	"fmt"
	"time"

	"cached/internal/base/escape"
	"cached/internal/base/wake"
)

// Ready says why the daemon should get no traffic yet, or returns nil. A node
// that has caught up once stays ready when it is cut off.
func (s *Supervisor) Ready() error {
	switch e := s.running.Load(); {
	case e == nil:
		return ErrStopped
	case e.catchingUp():
		return errors.New(withCause("catching up with the cluster", e.Node.Status().Problem))
	case !wake.Closed(e.restored):
		loading := e.Disk.Stats()
		return fmt.Errorf("loading the catalogue: %d of %d records", loading.Loaded, loading.ToLoad)
	}
	return nil
}

// Warnings lists the troubles that neither a restart nor less traffic would cure.
func (s *Supervisor) Warnings() (warnings []string) {
	e := s.running.Load()
	if e == nil {
		return nil
	}
	if e.Node != nil {
		switch status := e.Node.Status(); {
		case status.CutOff > 0:
			warnings = append(warnings, withCause(fmt.Sprintf("cut off from the cluster for %v, and %s", status.CutOff.Round(time.Second),
				e.cutOffBehaviour()), status.Problem))
		case status.Problem != "":
			warnings = append(warnings, withCause("trouble with the cluster", status.Problem))
		}
	}
	if e.Disk != nil && e.Disk.Stats().Distrusted {
		warnings = append(warnings, "the disk store has failed, and will be empty at the next start")
	}
	if e.outboxStore != nil && e.outboxStore.Stats().Distrusted {
		warnings = append(warnings, "the cluster's outbox cannot be written, so the next start bans everything on the other nodes")
	}
	return warnings
}

func withCause(text, cause string) string {
	if cause == "" {
		return text
	}
	return text + ": " + escape.Line(cause)
}
