package run

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"

	"cached/internal/base/heap"
	"cached/internal/daemon"
	"cached/internal/handover"
)

// echoTime is how long a daemon that has been upgraded takes a second stop signal for an echo of the
// first. One that is sent to all its processes reaches it both directly and through the others.
const echoTime = time.Second

// A service is a daemon as the process sees it.
type service struct {
	*daemon.Daemon
	*lineage
	// terminated ends at the first SIGTERM or SIGINT. After unwatch, another ends the process without draining.
	terminated                   context.Context
	unwatch                      func()
	hangups, rotations, upgrades chan os.Signal
}

func watchSignal(s os.Signal) chan os.Signal {
	received := make(chan os.Signal, 1)
	signal.Notify(received, s)
	return received
}

// serve runs a daemon until a signal or the end of its console, and returns the exit status.
// from is nil unless the daemon is to take over from another process.
func (p program) serve(config daemon.Config, background bool, from *handover.Predecessor) (status int, err error) {
	s := service{hangups: watchSignal(syscall.SIGHUP), rotations: watchSignal(syscall.SIGUSR1), upgrades: watchSignal(syscall.SIGUSR2)}
	for _, received := range []chan os.Signal{s.hangups, s.rotations, s.upgrades} {
		defer signal.Stop(received)
	}
	s.terminated, s.unwatch = signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer s.unwatch()
	if from == nil {
		context.AfterFunc(s.terminated, s.unwatch)
	}
	signal.Ignore(syscall.SIGPIPE) // A reader of our logs that goes away must not take us along.

	s.lineage, err = newLineage(p.args, from)
	if err != nil {
		return 0, err
	}
	defer s.closeLifeline()
	config.Process, config.Flushed = s.process, make(chan struct{}, 1)
	serving, stopServing := context.WithCancel(context.Background()) // outlasts shutdown_delay
	defer stopServing()
	go heap.Manage(serving, storeTotal(config.Stores, p.memory.bytes), config.Flushed)
	if from != nil {
		s.Daemon, err = daemon.Succeed(s.terminated, config, from)
	} else {
		s.Daemon, err = start(s.terminated, config, background)
	}
	if err != nil {
		return 0, err
	}

	stopFollowing, stopNotifying := s.follow(), notifyManager(config.Logger, s.Ready, from != nil)
	successor := s.run()
	if successor == 0 {
		stopNotifying(stopping)
		s.Close()
		stopFollowing()
		s.reportExit()
		return 0, nil
	}
	stopFollowing()
	stopNotifying(s.announcement(successor))
	return s.leave(successor), nil
}

func start(ctx context.Context, config daemon.Config, background bool) (*daemon.Daemon, error) {
	d, err := daemon.Open(ctx, config)
	if err != nil {
		return nil, err
	}
	if background {
		err = startDetached(ctx, d)
	} else {
		err = d.Start(ctx)
	}
	if err != nil {
		d.Close()
	}
	return d, err
}

// run returns the id of the process that has taken over, or zero when the daemon is to stop.
func (s *service) run() (successor int) {
	var delayOver <-chan time.Time
	for terminated, upgrades, requests := s.terminated.Done(), s.upgrades, s.UpgradeRequests(); successor == 0; {
		select {
		case <-s.hangups:
			s.Reload()
		case <-s.rotations:
			s.Reopen()
		case <-upgrades:
			upgraded, _ := s.Upgrade(s.terminated) // It has been logged.
			successor = upgraded.PID
		case reply := <-requests:
			upgraded, err := s.Upgrade(s.terminated)
			reply(upgraded, err)
			successor = upgraded.PID
		case <-s.ConsoleClosed():
			return 0
		case <-terminated:
			time.AfterFunc(echoTime, s.unwatch)
			terminated, upgrades, requests, delayOver = nil, nil, nil, time.After(s.Retire())
		case <-delayOver:
			return 0
		}
	}
	return successor
}

// leave finishes the requests of a process that has been upgraded, and returns its exit status.
func (s *service) leave(successor int) int {
	standIn, hurry := s.becomeStandIn(), s.terminated
	if standIn != nil { // Signals are now for the daemon, whose end makes this process hurry.
		hurry = context.Background()
	}
	s.passSignalsTo(successor)
	s.Linger(hurry)
	s.Close()
	if standIn == nil {
		return 0
	}
	return standIn.wait(func() { s.shed(standIn) })
}

// passSignalsTo passes on those that came during the upgrade.
func (s *service) passSignalsTo(pid int) {
	// Each fails only if that process has ended.
	for _, received := range []chan os.Signal{s.hangups, s.rotations, s.upgrades} {
		if len(received) > 0 {
			_ = syscall.Kill(pid, (<-received).(syscall.Signal))
		}
	}
	if s.terminated.Err() != nil {
		_ = syscall.Kill(pid, syscall.SIGTERM)
	}
}
