package handover

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"cached/cache"
	"cached/internal/base/escape"
	"cached/internal/base/fdpass"
	"cached/internal/invalidate"
)

// exitPatience is how long a process that has closed its channel gets to end, and so to say how.
const exitPatience = time.Second

// ErrGone means that the other process has closed the channel, as it does when it ends.
var ErrGone = errors.New("the process that has taken over has ended")

// Successor is the old process's view of the new.
type Successor struct {
	process *os.Process
	channel *Channel

	steps   chan Message  // has room for each
	gone    chan struct{} // closed after the last message
	hurried context.Context
	hurry   context.CancelFunc
	// reap is for a process that has failed. The status of one that has taken over is left for
	// the service manager, which gets it when this process ends, and restarts after a crash.
	reap   func()
	exited chan struct{}
	exit   string // how, once exited is closed

	mu       sync.Mutex
	done     bool // it has sent Done
	stopping bool // it has sent Hurry
	lastID   uint64
	awaiting map[uint64]chan *Reply
}

// Start runs the program that is at path now, with this process's environment and output.
func Start(path string, args []string) (*Successor, error) {
	ours, theirs, err := fdpass.Pair()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	command := &exec.Cmd{
		Path: path, Args: args, Env: append(os.Environ(), Variable+"=1"),
		Stdout: os.Stdout, Stderr: os.Stderr, ExtraFiles: []*os.File{theirs},
	}
	if err := command.Start(); err != nil {
		return nil, errors.Join(err, ours.Close())
	}
	s := &Successor{
		process: command.Process, channel: fdpass.NewChannel[Message](ours, patience), awaiting: make(map[uint64]chan *Reply),
		steps: make(chan Message, 4), gone: make(chan struct{}), exited: make(chan struct{}),
	}
	s.hurried, s.hurry = context.WithCancel(context.Background())
	go s.listen()
	s.reap = sync.OnceFunc(func() {
		go func() {
			defer close(s.exited)
			_ = command.Wait() // The state says it all.
			s.exit = command.ProcessState.String()
		}()
	})
	return s, nil
}

// PID returns the process id.
func (s *Successor) PID() int { return s.process.Pid }

// Gone is closed when the process has closed the channel.
func (s *Successor) Gone() <-chan struct{} { return s.gone }

// Hurried is closed when the process is stopping, or has ended.
func (s *Successor) Hurried() <-chan struct{} { return s.hurried.Done() }

// Crashed reports whether the process has ended without a word.
func (s *Successor) Crashed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.hurried.Err() != nil && !s.stopping
}

func (s *Successor) listen() {
	defer s.hurry()
	defer close(s.gone)
	defer close(s.steps)
	for {
		m, _, err := s.channel.Receive()
		if err != nil {
			return
		}
		s.mu.Lock()
		s.done = s.done || m.Done != nil
		switch {
		case m.Reply != nil:
			s.deliver(m.Reply)
		case m.Hurry:
			s.stopping = true
			s.hurry()
		case len(s.steps) < cap(s.steps):
			s.steps <- m
		}
		s.mu.Unlock()
	}
}

// deliver needs mu.
func (s *Successor) deliver(reply *Reply) {
	if waiter := s.awaiting[reply.ID]; waiter != nil {
		waiter <- reply
		delete(s.awaiting, reply.ID)
	}
}

// Send sends a message, with a copy of file unless that is nil.
func (s *Successor) Send(m Message, file syscall.Conn) error { return s.channel.Send(m, file) }

// Offer sends the files and the offer. If the process does not take them, Await says why.
func (s *Successor) Offer(offer *Offer, files *fdpass.Files) {
	for name, file := range files.All {
		if err := s.Send(Message{File: name}, file); err != nil {
			return
		}
	}
	_ = s.Send(Message{Offer: offer}, nil)
}

// Await returns the next step, or the reason why there is none.
func (s *Successor) Await(ctx context.Context, limit time.Duration) (Message, error) {
	select {
	case m, open := <-s.steps:
		switch {
		case !open:
			return m, s.explainEnd()
		case m.Failed != "":
			return m, errors.New(escape.Lines(m.Failed))
		}
		return m, nil
	case <-time.After(limit):
		return Message{}, fmt.Errorf("the new process did not answer within %v", limit)
	case <-ctx.Done():
		return Message{}, errors.New("a signal to stop has come")
	}
}

func (s *Successor) explainEnd() error {
	s.reap()
	select {
	case <-s.exited:
		return fmt.Errorf("the new process ended (%s); the log may say more", s.exit)
	case <-time.After(exitPatience):
		return errors.New("the new process has stopped answering")
	}
}

// Invalidate has the process make and commit an invalidation.
func (s *Successor) Invalidate(ctx context.Context, who string, op invalidate.Op) (cache.Count, error) {
	replied := make(chan *Reply, 1)
	s.mu.Lock()
	s.lastID++
	id := s.lastID
	s.awaiting[id] = replied
	s.mu.Unlock()
	if err := s.Send(Message{Request: &Request{id, who, op}}, nil); err != nil {
		return cache.Count{}, ErrGone
	}
	select {
	case reply := <-replied:
		return reply.Count, reply.err()
	case <-s.gone:
		return cache.Count{}, ErrGone
	case <-ctx.Done():
		return cache.Count{}, ctx.Err()
	}
}

func (r *Reply) err() error {
	switch {
	case r.Uncounted:
		return invalidate.ErrUncounted
	case r.Error != "":
		return errors.New(r.Error)
	}
	return nil
}

// Kill ends the process, and returns once it has let go of all that it held. It reports
// whether that process may have acknowledged invalidations that this one has not seen.
func (s *Successor) Kill() (missed bool) {
	_ = s.process.Kill() // It fails only if the process has ended.
	s.reap()
	// One that is stuck on a disk can do no more harm, and its children may hold the channel.
	timeout := time.After(patience)
	for _, over := range []chan struct{}{s.exited, s.gone} {
		select {
		case <-over:
		case <-timeout:
			missed, timeout = true, time.After(0)
		}
	}
	s.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	return missed || s.done
}

// Close closes the channel.
func (s *Successor) Close() {
	_ = s.channel.Close() // Nothing more is to be said.
	<-s.gone
}
