package proxy

import "cached/internal/stats"

// closeReason says why a connection ends. The zero value keeps it open.
type closeReason uint8

const (
	keepOpen closeReason = iota
	closeRemote
	closeRequested
	closeHTTP10
	closeBadRequest
	closeBadBody
	closeJunk
	closeOverflow
	closeTimeout
	closeIdle
	closePiped
	closeSendFailed
	closeEndOfBody
	closeResponse
	closeOverload
	closeHTTP2Refused
	closeVCLFailure
)

var closeReasons = [...]struct {
	name    string
	counter stats.Counter
	isError bool
}{
	closeRemote:       {"REM_CLOSE", stats.ScRemClose, false},
	closeRequested:    {"REQ_CLOSE", stats.ScReqClose, false},
	closeHTTP10:       {"REQ_HTTP10", stats.ScReqHTTP10, true},
	closeBadRequest:   {"RX_BAD", stats.ScRxBad, true},
	closeBadBody:      {"RX_BODY", stats.ScRxBody, true},
	closeJunk:         {"RX_JUNK", stats.ScRxJunk, true},
	closeOverflow:     {"RX_OVERFLOW", stats.ScRxOverflow, true},
	closeTimeout:      {"RX_TIMEOUT", stats.ScRxTimeout, true},
	closeIdle:         {"RX_CLOSE_IDLE", stats.ScRxCloseIdle, false},
	closePiped:        {"TX_PIPE", stats.ScTxPipe, false},
	closeSendFailed:   {"TX_ERROR", stats.ScTxError, true},
	closeEndOfBody:    {"TX_EOF", stats.ScTxEOF, false},
	closeResponse:     {"RESP_CLOSE", stats.ScRespClose, false},
	closeOverload:     {"OVERLOAD", stats.ScOverload, true},
	closeHTTP2Refused: {"REQ_HTTP20", stats.ScReqHTTP20, true},
	closeVCLFailure:   {"VCL_FAILURE", stats.ScVCLFailure, true},
}

func (c closeReason) String() string { return closeReasons[c].name }

// set records a reason unless there is one: the first is the cause.
func (c *closeReason) set(reason closeReason) {
	if *c == keepOpen {
		*c = reason
	}
}
