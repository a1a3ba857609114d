package proof

import (
	"io"
	"testing"
	"time"
)

// slowReader has a body take long enough for kills and invalidations to land in the middle of it.
type slowReader struct {
	io.ReadSeeker
	pause time.Duration
}

func (r slowReader) Read(p []byte) (int, error) {
	time.Sleep(r.pause)
	return r.ReadSeeker.Read(p)
}

// The films are too large for the memory store's liking, so each goes to one of the disks as it arrives.
func TestKilledDaemonKeepsOnlyWholeStreams(t *testing.T) {
	t.Parallel()
	c := newCinemaWith(t, "-s", diskStore(t, "4m"), "-s", diskStore(t, "6m"))
	c.pause = time.Millisecond
	runs, survivors, whole := max(*kills/5, 2), 0, int64(0)
	for run := range runs {
		start(t, c.daemon)
		survivors += c.survivors(t)
		whole += c.screen(t)
		if t.Failed() {
			t.Fatalf("in run %d", run)
		}
	}
	t.Logf("%d kills; %d whole responses; %d ranges were hits from earlier runs", runs, whole, survivors)
	if survivors < runs*films || whole < int64(runs)*8 {
		t.Error("too little was served for this to prove anything")
	}
}
