package std

import (
	"log/syslog"
	"strings"

	"cached/internal/observe/txlog"
	"cached/internal/txn"
)

func log(ctx *txn.Context, text string) { ctx.Log.Text(txlog.VCLLog, text) }

func timestamp(ctx *txn.Context, label string) {
	if label != "" && (ctx.Req != nil || ctx.Fetch != nil) {
		ctx.Host.Timestamp(ctx, label)
	}
}

// syslogSocket is where messages go. The zero value is the system's logger.
type syslogSocket struct {
	network, address string
}

// send connects for each message, so that a VCL holds no descriptor and a
// restarted logger loses nothing. Like syslog(3), it reports no failure.
func (s syslogSocket) send(_ *txn.Context, priority int64, text string) {
	const severityBits = 7
	severity := syslog.Priority(priority & severityBits)
	facility := syslog.Priority(priority &^ severityBits)
	if facility <= syslog.LOG_KERN || facility > syslog.LOG_LOCAL7 {
		facility = syslog.LOG_LOCAL0
	}
	w, err := syslog.Dial(s.network, s.address, facility|severity, "cached")
	if err != nil {
		return
	}
	defer w.Close()
	// A line break would let a client's text pose as a message of its own.
	_, _ = w.Write([]byte(strings.NewReplacer("\r", " ", "\n", " ").Replace(text)))
}
