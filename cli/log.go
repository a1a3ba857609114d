package cli

import (
	"context"
	"log/slog"
	"sync/atomic"

	"golang.org/x/time/rate"
)

// Anybody who reaches the port can cause a log record, so each kind of record is
// limited to this many at once, and then this many a second.
const (
	logBurst = 100
	logRate  = 10
)

// A rationedLog writes one kind of record. The first after a gap says how many
// were left out.
type rationedLog struct {
	logger  *slog.Logger
	level   slog.Level
	message string
	ration  *rate.Limiter
	omitted atomic.Int64
}

func newRationedLog(logger *slog.Logger, level slog.Level, message string) *rationedLog {
	return &rationedLog{logger: logger, level: level, message: message, ration: rate.NewLimiter(logRate, logBurst)}
}

func (l *rationedLog) write(attrs ...slog.Attr) {
	if !l.ration.Allow() {
		l.omitted.Add(1)
		return
	}
	if omitted := l.omitted.Swap(0); omitted > 0 {
		attrs = append(attrs, slog.Int64("omitted", omitted))
	}
	l.logger.LogAttrs(context.Background(), l.level, l.message, attrs...)
}

// logs holds the records that a peer can cause at will.
type logs struct {
	failedLogin, unreadableSecret, foreign, full, truncated *rationedLog
}

func newLogs(logger *slog.Logger) logs {
	return logs{
		failedLogin:      newRationedLog(logger, slog.LevelWarn, "admin authentication failed"),
		unreadableSecret: newRationedLog(logger, slog.LevelError, "cannot read the admin secret"),
		foreign:          newRationedLog(logger, slog.LevelWarn, "HTTP or TLS sent to the admin port"),
		full:             newRationedLog(logger, slog.LevelWarn, "too many admin connections"),
		truncated:        newRationedLog(logger, slog.LevelWarn, "an admin reply was cut short"),
	}
}
