package proof

import (
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"cached/internal/base/fdpass"
	"cached/internal/handover"
	"cached/internal/test/rig"
)

// A saboteur is this test's program, run as the new release. It starts the real one, passes
// on what the two processes say, and does its harm at an exact point.
type saboteur struct {
	harm  string
	child *exec.Cmd
}

// The points at which a saboteur kills the new process, in order, and its other harm.
const (
	atStart      = "at the start"
	onOffer      = "with the offer"
	onPrepared   = "when it is prepared"
	onLegacy     = "with the legacy"
	beforeServes = "before it says that it serves"
	onServing    = "when it serves"
	amidObjects  = "amid the objects"
	otherFormat  = "another format"
)

const harmVariable, victimVariable = "SABOTEUR_HARM", "SABOTEUR_VICTIM"

func TestMain(m *testing.M) {
	if harm := os.Getenv(harmVariable); harm != "" {
		// The first process runs the program again to become a stand-in, which is no hand-over.
		if victim := os.Getenv(victimVariable); os.Getenv("CACHED_STAND_IN") != "" {
			log.Fatal(syscall.Exec(victim, os.Args, os.Environ()))
		}
		(&saboteur{harm: harm}).run(os.Getenv(victimVariable))
	}
	m.Run()
}

// sabotaged returns a program that is cached, with a saboteur in front of it.
func sabotaged(t *testing.T, harm string) string {
	self, err := os.Executable()
	check(t, err)
	script := filepath.Join(t.TempDir(), "sabotaged")
	text := fmt.Sprintf("#!/bin/sh\n%s=%q %s=%q exec %q \"$@\"\n", harmVariable, harm, victimVariable, rig.Shipped.Path(t, "cached"), self)
	// A child of another test must not have the script open for writing when it is run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	check(t, os.WriteFile(script, []byte(text), 0o700))
	return script
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func (s *saboteur) run(victim string) {
	ours, theirs, err := fdpass.Pair()
	older := fdpass.NewChannel[handover.Message](must(fdpass.Socket(os.NewFile(handover.Descriptor, "old"))), rig.Patience)
	newer := fdpass.NewChannel[handover.Message](must(ours, err), rig.Patience)
	s.child = exec.Command(victim, os.Args[1:]...)
	s.child.Stderr, s.child.ExtraFiles = os.Stderr, []*os.File{theirs}
	if err := s.child.Start(); err != nil {
		log.Fatal(err)
	}
	theirs.Close()
	s.killIf(atStart)
	go s.relay(older, newer)
	s.relay(newer, older)
}

// killIf ends the new process and this one, if that is the point.
func (s *saboteur) killIf(point string) {
	if s.harm == point {
		_ = s.child.Process.Kill()
		_, _ = s.child.Process.Wait()
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		select {}
	}
}

// relay ends this process when either of the others closes its channel.
func (s *saboteur) relay(from, to *handover.Channel) {
	for {
		m, file, err := from.Receive()
		switch {
		case err != nil && s.harm == otherFormat:
			os.Exit(0)
		case err != nil:
			select {} // killIf is under way
		case m.Offer != nil && s.harm == otherFormat:
			m.Offer.Format++
		case m.Legacy != nil && s.harm != otherFormat:
			file = s.throttle(file)
		case m.Serving:
			s.killIf(beforeServes)
		}
		if file == nil {
			_ = to.Send(m, nil)
		} else {
			_ = to.Send(m, file)
			file.Close()
		}
		for point, reached := range map[string]bool{onOffer: m.Offer != nil, onPrepared: m.Prepared != nil, onLegacy: m.Legacy != nil, onServing: m.Serving} {
			if reached {
				s.killIf(point)
			}
		}
	}
}

// throttle passes the objects on slowly, so that both processes have work meanwhile, and never all of them.
func (s *saboteur) throttle(objects *os.File) *os.File {
	older := must(fdpass.Socket(objects))
	newer, theirs, err := fdpass.Pair()
	newer = must(newer, err)
	go func() { _, _ = io.Copy(older, newer) }()
	go func() {
		for range 100 {
			_, _ = io.CopyN(newer, older, 10<<10)
			time.Sleep(time.Millisecond)
		}
		s.killIf(amidObjects)
	}()
	return theirs
}
