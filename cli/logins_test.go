package cli

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

func TestFailedLoginsTakeBoundedMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var l loginLimiter
		paced := 0
		for i := range 3 * maxTrackedHosts {
			if l.try(hostOf(fmt.Sprintf("[2001:db8:%x::1]:1", i)), false) > 0 {
				paced++
			}
		}
		if len(l.forgiven) != maxTrackedHosts+1 || paced != 2*maxTrackedHosts-failedLoginBurst {
			t.Errorf("%d hosts are tracked, and %d were paced", len(l.forgiven), paced)
		}
		time.Sleep(failedLoginBurst * failedLoginInterval)
		if wait := l.try(hostOf("192.0.2.1:1"), true); wait > 0 || len(l.forgiven) > 0 {
			t.Errorf("later, a login waits %v and %d hosts are tracked", wait, len(l.forgiven))
		}
	})
}
