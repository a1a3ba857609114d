package std

import (
	"log/syslog"
	"strings"

	"cached/internal/txn"
	"cached/vmod"
)

func log(ctx vmod.Context, text string) { ctx.WriteLog(vmod.TagLog, text) }

func timestamp(ctx vmod.Context, label string) {
	tx := txn.Of(ctx)
	if label != "" && (tx.Req != nil || tx.Fetch != nil) {
		tx.Host.Timestamp(tx, label)
	}
}

// syslogSocket is where messages go. The zero value is the system's logger.
type syslogSocket struct {
	network, address string
}

// send connects for each message, so that a VCL holds no descriptor and a
// restarted logger loses nothing. Like syslog(3), it reports no failure.
func (s syslogSocket) send(_ vmod.Context, priority int64, text string) {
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
