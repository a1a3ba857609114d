package cli

const (
	MaxConnections      = maxConnections
	LoginTimeout        = loginTimeout
	WriteTimeout        = writeTimeout
	DefaultReplyLimit   = defaultReplyLimit
	FailedLoginBurst    = failedLoginBurst
	FailedLoginInterval = failedLoginInterval
	MaxLoginDelay       = maxLoginDelay
)
