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

// A limitedLog writes one kind of record. The first after a gap says how many
// were left out.
type limitedLog struct {
	logger  *slog.Logger
	level   slog.Level
	message string
	limiter *rate.Limiter
	omitted atomic.Int64
}

func newLimitedLog(logger *slog.Logger, level slog.Level, message string) *limitedLog {
	return &limitedLog{logger: logger, level: level, message: message, limiter: rate.NewLimiter(logRate, logBurst)}
}

func (l *limitedLog) write(attrs ...slog.Attr) {
	if !l.limiter.Allow() {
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
	failedLogin, unreadableSecret, foreign, full, truncated *limitedLog
}

func newLogs(logger *slog.Logger) logs {
	return logs{
		failedLogin:      newLimitedLog(logger, slog.LevelWarn, "admin authentication failed"),
		unreadableSecret: newLimitedLog(logger, slog.LevelError, "cannot read the admin secret"),
		foreign:          newLimitedLog(logger, slog.LevelWarn, "HTTP or TLS sent to the admin port"),
		full:             newLimitedLog(logger, slog.LevelWarn, "too many admin connections"),
		truncated:        newLimitedLog(logger, slog.LevelWarn, "an admin reply was cut short"),
	}
}
