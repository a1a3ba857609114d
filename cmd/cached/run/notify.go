package run

import (
	"log/slog"
	"os"
	"strings"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

const (
	// statusInterval is how stale the status line of systemctl can be.
	statusInterval = time.Second
	// notifyPatience bounds how long a manager that does not read can delay our exit.
	notifyPatience = 2 * time.Second

	stopping = systemd.SdNotifyStopping + "\nSTATUS=Stopping"
)

// notifyManager tells the service manager, if there is one, that the daemon has
// started, and from then on how it is doing. Call stop with the last
// message, when the daemon begins to shut down or has been upgraded.
//
// To a manager, ready means that the sockets answer. A daemon that is loading
// its disk catalogue or cannot reach its cluster serves meanwhile, and killing
// it for a slow start would turn misses into an outage. So what ready reports
// goes only into the status line.
func notifyManager(logger *slog.Logger, ready func() error, upgraded bool) (stop func(last string)) {
	if os.Getenv("NOTIFY_SOCKET") == "" {
		return func(string) {}
	}
	var farewell string
	quit, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		n := notifier{logger: logger}
		if upgraded { // The manager hears of this process from the old one, and ignores it until then.
			select {
			case <-time.After(statusInterval):
			case <-quit:
			}
		}
		n.report(ready, quit)
		n.send(farewell)
	}()
	return func(last string) {
		farewell = last
		close(quit)
		select {
		case <-done:
		case <-time.After(notifyPatience):
		}
	}
}

type notifier struct {
	logger  *slog.Logger
	failing bool // the latest failure has been logged
}

// report sends each change of status until quit is closed. What could not be
// sent is tried again, because a lost READY ends with the daemon killed.
func (n *notifier) report(ready func() error, quit <-chan struct{}) {
	ticker := time.NewTicker(statusInterval)
	defer ticker.Stop()
	for prefix, sent := systemd.SdNotifyReady+"\n", ""; ; {
		if status := statusLine(ready()); status != sent {
			if delivered := n.send(prefix + status); delivered {
				prefix, sent = "", status
			}
		}
		select {
		case <-ticker.C:
		case <-quit:
			return
		}
	}
}

func (n *notifier) send(message string) bool {
	_, err := systemd.SdNotify(false, message)
	if err != nil && !n.failing {
		n.logger.Warn("cannot notify the service manager", "error", err)
	}
	n.failing = err != nil
	return err == nil
}

// statusLine keeps to one line of UTF-8: a second would be read as a message of
// its own, and systemd drops a status in any other encoding.
func statusLine(notReady error) string {
	if notReady == nil {
		return "STATUS=Serving"
	}
	return "STATUS=Up, but " + strings.Join(strings.Fields(strings.ToValidUTF8(notReady.Error(), "?")), " ")
}
