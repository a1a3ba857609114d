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
	name    string // in SessClose records
	phrase  string // in BackendClose records
	counter stats.Counter
	isError bool
}{
	closeRemote:       {"REM_CLOSE", "Client Closed", stats.ScRemClose, false},
	closeRequested:    {"REQ_CLOSE", "Client requested close", stats.ScReqClose, false},
	closeHTTP10:       {"REQ_HTTP10", "Proto < HTTP/1.1", stats.ScReqHTTP10, true},
	closeBadRequest:   {"RX_BAD", "Received bad req/resp", stats.ScRxBad, true},
	closeBadBody:      {"RX_BODY", "Failure receiving req.body", stats.ScRxBody, true},
	closeJunk:         {"RX_JUNK", "Received junk data", stats.ScRxJunk, true},
	closeOverflow:     {"RX_OVERFLOW", "Received buffer overflow", stats.ScRxOverflow, true},
	closeTimeout:      {"RX_TIMEOUT", "Receive timeout", stats.ScRxTimeout, true},
	closeIdle:         {"RX_CLOSE_IDLE", "timeout_idle reached", stats.ScRxCloseIdle, false},
	closePiped:        {"TX_PIPE", "Piped transaction", stats.ScTxPipe, false},
	closeSendFailed:   {"TX_ERROR", "Error transaction", stats.ScTxError, true},
	closeEndOfBody:    {"TX_EOF", "EOF transmission", stats.ScTxEOF, false},
	closeResponse:     {"RESP_CLOSE", "Backend/VCL requested close", stats.ScRespClose, false},
	closeOverload:     {"OVERLOAD", "Out of some resource", stats.ScOverload, true},
	closeHTTP2Refused: {"REQ_HTTP20", "HTTP2 not accepted", stats.ScReqHTTP20, true},
	closeVCLFailure:   {"VCL_FAILURE", "VCL failure", stats.ScVCLFailure, true},
}

func (c closeReason) String() string { return closeReasons[c].name }

// set records a reason unless there is one: the first is the cause.
func (c *closeReason) set(reason closeReason) {
	if *c == keepOpen {
		*c = reason
	}
}
