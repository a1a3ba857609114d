package run

import (
	"net"
	"os"
	"os/exec"
	"strconv"

	"cached/internal/base/fdpass"
	"cached/internal/base/fspath"
	"cached/internal/daemon"
	"cached/internal/handover"
)

// A lineage is the place of this process among those that upgrades make of one daemon.
type lineage struct {
	process daemon.Process
	// The ends of the lifeline, which standin.go explains. Only the first process has the stand-in's.
	daemonEnd, standInEnd *net.UnixConn
	// upgradedTo is the file that the first upgrade has run.
	upgradedTo os.FileInfo
}

func newLineage(args []string, from *handover.Predecessor) (_ *lineage, err error) {
	l := &lineage{process: daemon.Process{Args: args}}
	var daemonEnd *os.File
	switch {
	case from != nil:
		l.process.Program, l.process.StandIn = from.Offer.Program, from.Offer.StandIn
		if l.process.StandIn != 0 {
			daemonEnd, err = from.Files.Take(daemon.LifelineFile)
		}
	case managerFollows():
		l.process.Program = programPath(args[0])
	default:
		l.process.Program, l.process.StandIn = programPath(args[0]), os.Getpid()
		l.standInEnd, daemonEnd, err = fdpass.Pair()
	}
	if daemonEnd != nil {
		l.daemonEnd, err = fdpass.Socket(daemonEnd)
		l.process.Lifeline = l.daemonEnd
	}
	return l, err
}

// managerFollows reports whether systemd runs this process as a service that it can be told has moved.
func managerFollows() bool {
	return os.Getenv("NOTIFY_SOCKET") != "" && os.Getenv("INVOCATION_ID") != "" && os.Getpid() != 1
}

// programPath returns the name that the program was started by. Unlike its own file, that
// leads to the next release when a link on the way is changed.
func programPath(arg0 string) string {
	self, _ := os.Executable() // Without it, an upgrade fails for want of a program.
	named, err := exec.LookPath(arg0)
	if err == nil {
		named, err = fspath.Abs(named)
	}
	if info, statErr := os.Stat(self); err != nil || statErr != nil || !isFile(named, info) {
		return self
	}
	return named
}

func isFile(name string, file os.FileInfo) bool {
	info, err := os.Stat(name)
	return err == nil && file != nil && os.SameFile(info, file)
}

// follow obeys the stand-in, if there is one already, until stop is called.
func (l *lineage) follow() (stop func()) {
	if l.daemonEnd == nil || l.standInEnd != nil {
		return func() {}
	}
	return followStandIn(l.daemonEnd)
}

// reportExit tells the stand-in, if there is one, that the daemon has ended well.
func (l *lineage) reportExit() {
	if l.daemonEnd != nil {
		_, _ = l.daemonEnd.Write([]byte{0}) // If it is gone, nobody needs telling.
	}
}

// announcement returns what the service manager is to hear of a successor.
func (l *lineage) announcement(successor int) string {
	if l.process.StandIn != 0 {
		return "STATUS=Serving"
	}
	return "MAINPID=" + strconv.Itoa(successor)
}

// becomeStandIn follows an upgrade. It returns nil unless this process has to stay.
func (l *lineage) becomeStandIn() *standIn {
	if l.standInEnd == nil {
		return nil
	}
	l.daemonEnd.Close()
	l.upgradedTo, _ = os.Stat(l.process.Program)
	return newStandIn(l.standInEnd)
}

// shed runs only the file that has proved itself, as a successor.
func (l *lineage) shed(s *standIn) {
	if isFile(l.process.Program, l.upgradedTo) {
		s.runAgain(l.process.Program, l.process.Args)
	}
}

func (l *lineage) closeLifeline() {
	for _, end := range []*net.UnixConn{l.daemonEnd, l.standInEnd} {
		if end != nil {
			end.Close()
		}
	}
}
