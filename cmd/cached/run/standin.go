package run

import (
	"io"
	"net"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"cached/internal/base/fdpass"
	"cached/internal/base/wake"
)

// Most service managers, and every container, take the end of the process that they started for
// the end of the service. So after an upgrade that process stays, as a stand-in for whichever is
// the daemon. A socket, the lifeline, joins them: the stand-in sends the number of each signal
// that it gets, and the daemon its exit status. Each ends when the other does.

// standInVariable has the descriptor of the lifeline, for a process that is only a stand-in.
const standInVariable = "CACHED_STAND_IN"

// quietTime is how long a stand-in waits for signals to cease before it runs the program again,
// during which it would miss one.
const quietTime = 3 * time.Second

// A standIn is the first process of a daemon that has been upgraded.
type standIn struct {
	lifeline *net.UnixConn
	signals  chan os.Signal
	relayed  chan struct{} // nudged for each signal
}

// newStandIn relays signals from now on.
func newStandIn(lifeline *net.UnixConn) *standIn {
	s := &standIn{lifeline: lifeline, signals: make(chan os.Signal, 8), relayed: make(chan struct{}, 1)}
	signal.Notify(s.signals, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2)
	go func() {
		var stops int
		for received := range s.signals {
			if received == syscall.SIGTERM || received == syscall.SIGINT {
				stops++
			}
			if stops == 2 { // which ends the daemon too
				os.Exit(exitFailure)
			}
			_, _ = lifeline.Write([]byte{byte(received.(syscall.Signal))}) // If the daemon has ended, wait finds out.
			wake.Nudge(s.relayed)
		}
	}()
	return s
}

// wait returns the daemon's exit status. Unless shed is nil, it is called when things are quiet.
func (s *standIn) wait(shed func()) int {
	orphans := make(chan os.Signal, 1)
	signal.Notify(orphans, syscall.SIGCHLD)
	ended := make(chan int, 1)
	go func() { ended <- readStatus(s.lifeline) }()
	for {
		reapChildren()
		var quiet <-chan time.Time
		if shed != nil {
			quiet = time.After(quietTime)
		}
		select {
		case status := <-ended:
			return status
		case <-orphans:
		case <-s.relayed:
		case <-quiet:
			shed()
			shed = nil
		}
	}
}

// readStatus returns when every process of the daemon has closed the lifeline.
func readStatus(lifeline io.Reader) int {
	said, _ := io.ReadAll(lifeline)
	if len(said) == 0 {
		return exitFailure // It was killed, or has crashed.
	}
	return int(said[0])
}

// reapChildren is what the first process of a container owes to all the others.
func reapChildren() {
	for pid := 1; pid > 0; {
		pid, _ = unix.Wait4(-1, nil, unix.WNOHANG, nil)
	}
}

// runAgain replaces the process by a bare stand-in. The runtime never gives back its books
// on a heap, which take a few percent of what the cache did. It returns if that fails.
func (s *standIn) runAgain(program string, args []string) {
	var files fdpass.Files
	defer files.Close()
	files.Add(standInVariable, s.lifeline)
	file, err := files.Take(standInVariable)
	if err != nil {
		return
	}
	defer file.Close()
	if _, err := unix.FcntlInt(file.Fd(), unix.F_SETFD, 0); err != nil {
		return
	}
	// These would end a program that is not ready for them yet.
	harmless := []os.Signal{syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2}
	signal.Ignore(harmless...)
	defer signal.Notify(s.signals, harmless...)
	_ = syscall.Exec(program, args, append(os.Environ(), standInVariable+"="+strconv.Itoa(int(file.Fd()))))
}

// resumeStandIn is the whole life of the program that runAgain starts.
func resumeStandIn(descriptor string) int {
	fd, err := strconv.Atoi(descriptor)
	if err != nil {
		return exitFailure
	}
	lifeline, err := fdpass.Socket(os.NewFile(uintptr(fd), standInVariable))
	if err != nil {
		return exitFailure
	}
	return newStandIn(lifeline).wait(nil)
}

// followStandIn raises the signals that the stand-in relays, until stop is called. If the
// stand-in is killed, so is this process: its manager is about to start another.
func followStandIn(lifeline *net.UnixConn) (stop func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		for number := make([]byte, 1); ; {
			_, err := lifeline.Read(number)
			if os.IsTimeout(err) {
				return
			} else if err != nil {
				number[0] = byte(syscall.SIGKILL)
			}
			_ = syscall.Kill(os.Getpid(), syscall.Signal(number[0])) // A process may always signal itself.
		}
	}()
	return func() {
		_ = lifeline.SetReadDeadline(time.Unix(1, 0)) // It fails only for a closed socket.
		<-done
	}
}
