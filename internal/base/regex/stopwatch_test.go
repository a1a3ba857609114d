package regex

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

const runaway = `^(a|aa)+\1$`

// cpuTimeOf measures f, which must not start goroutines.
func cpuTimeOf(f func()) time.Duration {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	before := threadTime()
	f()
	return threadTime() - before
}

// matchUntil keeps every timed engine busy with matches that take a few
// milliseconds, and returns their errors.
func matchUntil(t *testing.T, done <-chan struct{}, started func()) error {
	backtracking, large := mustCompile(t, runaway), mustCompile(t, `\w{50}\d`)
	everyLetter := mustCompile(t, `(?<=a)a`)
	large.matcher().linear().limit.cpu = maxBacktrackTime // to keep the pauses short
	short, long := strings.Repeat("a", 16)+"!", strings.Repeat("a", 2000)
	works := []func() error{
		func() error { _, err := backtracking.Match(short); return err },
		func() error { _, _, err := backtracking.AppendReplace(nil, short, "", false); return err },
		func() error { _, _, err := everyLetter.AppendReplace(nil, long, "", true); return err },
		func() error { _, err := large.matcher().linear().matchTimed(long); return err },
	}
	errs := make([]error, len(works))
	var ready, workers sync.WaitGroup
	ready.Add(len(works))
	for i, work := range works {
		workers.Go(func() {
			errs[i] = work()
			ready.Done()
			for errs[i] == nil {
				select {
				case <-done:
					return
				default:
					errs[i] = work()
				}
			}
		})
	}
	ready.Wait()
	started()
	workers.Wait()
	return errors.Join(errs...)
}

func TestAPauseIsNoFailure(t *testing.T) {
	const role = "REGEX_TEST_PAUSED"
	if os.Getenv(role) != "" {
		done := make(chan struct{})
		err := matchUntil(t, done, func() {
			defer close(done)
			for in := bufio.NewScanner(os.Stdin); in.Scan(); {
				fmt.Println("running")
			}
		})
		if err != nil {
			t.Fatal(err)
		}
		return
	}

	t.Parallel()
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), role+"=1")
	in, inErr := child.StdinPipe()
	pipe, outErr := child.StdoutPipe()
	if err := errors.Join(inErr, outErr, child.Start()); err != nil {
		t.Fatal(err)
	}
	out := bufio.NewReader(pipe)
	for range 4 {
		_, inErr := io.WriteString(in, "\n")
		_, outErr := out.ReadString('\n')
		stopErr := child.Process.Signal(syscall.SIGSTOP)
		time.Sleep(2 * maxBacktrackTime)
		if err := errors.Join(inErr, outErr, stopErr, child.Process.Signal(syscall.SIGCONT)); err != nil {
			t.Fatal(err)
		}
	}
	inErr = in.Close()
	rest, outErr := io.ReadAll(out)
	if err := errors.Join(inErr, outErr, child.Wait()); err != nil {
		t.Errorf("%v\n%s", err, rest)
	}
}

func TestOnlyCPUTimeCounts(t *testing.T) {
	w := stopwatch{limit: &timeLimit{cpu: 20 * time.Millisecond}}
	defer w.stop()
	for range 3 {
		if err := w.check(); err != nil {
			t.Fatalf("while asleep: %v", err)
		}
		time.Sleep(headStart)
	}
	var err error
	used := cpuTimeOf(func() {
		for err == nil {
			err = w.check()
		}
	})
	if err.Error() != "match limit exceeded: more than 20ms of CPU time" || used > 2*w.limit.cpu {
		t.Errorf("after %v of work: %v", used, err)
	}
}

func TestAFloodOfRunawaysIsNotMeasuredOneByOne(t *testing.T) {
	t.Parallel()
	const matches = 30
	re := mustCompile(t, runaway)
	var flood sync.WaitGroup
	for range matches {
		flood.Go(func() {
			if _, err := re.Match(strings.Repeat("a", 100) + "!"); !errors.Is(err, ErrLimit) {
				t.Errorf("got %v", err)
			}
		})
	}
	flood.Wait()
	if n := re.matcher().backtracker().limit.overruns.Load(); n > matches/3 {
		t.Errorf("%d of %d matches ran to the limit", n, matches)
	}
}
