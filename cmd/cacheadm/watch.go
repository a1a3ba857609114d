package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/term"
)

// Terminal control sequences.
const (
	enterScreen = "\x1b[?1049h\x1b[?25l" // alternate screen, no cursor
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	cursorHome  = "\x1b[H"
	eraseRight  = "\x1b[K"
	eraseBelow  = "\x1b[J"
)

// watch shows the daemon's counters until the user stops it: as a full screen on
// a terminal, and otherwise as a line per interval. It outlasts restarts of the
// daemon.
func watch(s *server, interval time.Duration) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()

	first, err := takeSample(ctx, s)
	if err != nil {
		fmt.Fprintf(os.Stderr, "Cannot watch: %v\n", err)
		return exitFailed
	}
	view := newDashboard(first)

	show := func(failure error) {
		if failure != nil {
			fmt.Fprintln(os.Stderr, failure)
		} else {
			fmt.Println(view.summary())
		}
	}
	if isTerminal(os.Stdout) {
		defer takeScreen(stop)()
		show = func(failure error) { draw(view, s.address, failure) }
		show(nil)
	}

	for ticks := time.Tick(interval); ; {
		select {
		case <-ticks:
		case <-ctx.Done():
			return exitOK
		}
		next, err := takeSample(ctx, s)
		if ctx.Err() != nil {
			return exitOK
		}
		if err == nil {
			view.add(next)
		}
		show(err)
	}
}

func takeSample(ctx context.Context, s *server) (sample, error) {
	items, err := query[map[string]struct{ Value float64 }](ctx, s, "stats -j")
	if err != nil {
		return sample{}, err
	}
	if len(items) == 0 {
		return sample{}, errors.New("the counters do not fit a reply: raise the parameter cli_limit")
	}
	taken := sample{at: time.Now(), counters: make(map[string]float64)}
	for name, counter := range items[0] {
		taken.counters[name] = counter.Value
	}
	return taken, nil
}

// takeScreen takes over the terminal until the returned function is called, and
// calls quit when the user presses q, Ctrl-C or Ctrl-D.
func takeScreen(quit func()) (restore func()) {
	fmt.Print(enterScreen)
	keyboard := int(os.Stdin.Fd())
	before, err := term.MakeRaw(keyboard)
	if err != nil {
		return func() { fmt.Print(leaveScreen) } // no keyboard, but signals work
	}
	go func() {
		defer quit()
		for keys := bufio.NewReader(os.Stdin); ; {
			if key, err := keys.ReadByte(); err != nil || strings.IndexByte("qQ\x03\x04", key) >= 0 {
				return
			}
		}
	}()
	return func() {
		_ = term.Restore(keyboard, before)
		fmt.Print(leaveScreen)
	}
}

// draw repaints the screen in place, which does not flicker as clearing it would.
func draw(view *dashboard, address string, failure error) {
	width, height, err := term.GetSize(int(os.Stdout.Fd()))
	if err != nil || width == 0 || height == 0 {
		width, height = 80, 24
	}
	width-- // a terminal may wrap when its last column is written

	footer := "q quits"
	if failure != nil {
		footer, _, _ = strings.Cut("No update: "+failure.Error(), "\n")
	}
	lines := append(view.lines(address, width), "", footer)
	lines = lines[:min(len(lines), height)]
	for i, line := range lines {
		lines[i] = fmt.Sprintf("%.*s%s", width, line, eraseRight)
	}
	fmt.Print(cursorHome + strings.Join(lines, "\r\n") + eraseBelow)
}
