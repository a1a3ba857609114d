package proto

var (
	ErrMalformedReply = errMalformedReply
	ErrNoSecret       = errNoSecret
	ErrNoSeparator    = errNoSeparator
	ErrOpenQuote      = errOpenQuote
	ErrStrayQuote     = errStrayQuote
)
