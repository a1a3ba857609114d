package watchdog

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestWorkIsRefusedWhileSomeIsOverdue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, release, began := &Watchdog{Limit: time.Minute}, make(chan error), time.Now()
		hang := func() error { return <-release }
		for _, err := range []error{w.Run("a test", hang), w.Run("a test", hang), w.Watch(hang)} {
			if !errors.Is(err, ErrHung) || time.Since(began) != time.Minute {
				t.Errorf("%v after %v", err, time.Since(began))
			}
		}
		release <- nil
		synctest.Wait()
		if err := w.Run("a test", func() error { return io.EOF }); !errors.Is(err, io.EOF) {
			t.Errorf("once it has answered: %v", err)
		}
	})
}

func TestPanicIsAnError(t *testing.T) {
	var report string
	w := &Watchdog{Limit: time.Minute, OnPanic: func(text string) { report = text }}
	if err := w.Run("a test", func() error { panic("a bug") }); err == nil || !strings.Contains(report, "panic in a test: a bug") {
		t.Errorf("%v, with the report %q", err, report)
	}
}
