package stats

// A GroupCounter is a counter of a [Group]. Its name starts with the Kind of
// group that it belongs to.
type GroupCounter uint8

// The counters of groups, each named after its row in groupTable.
const (
	MGTUptime GroupCounter = iota
	MGTChildStart
	MGTChildExit
	MGTChildStop
	MGTChildDied
	MGTChildDump
	MGTChildPanic

	SMACReq
	SMACFail
	SMACBytes
	SMACFreed
	SMAGAlloc
	SMAGBytes
	SMAGSpace

	VBEHappy
	VBEBereqHdrbytes
	VBEBereqBodybytes
	VBEBerespHdrbytes
	VBEBerespBodybytes
	VBEPipeHdrbytes
	VBEPipeOut
	VBEPipeIn
	VBEConn
	VBEReq
	VBEUnhealthy
	VBEBusy
	VBEFail
	VBEFailEacces
	VBEFailEaddrnotavail
	VBEFailEconnrefused
	VBEFailEnetunreach
	VBEFailEtimedout
	VBEFailOther
	VBEHelddown

	numGroupCounters
)

var groupTable = [numGroupCounters]Def{
	MGTUptime:     {Name: "uptime", Help: "Time since the daemon was started", Format: Duration},
	MGTChildStart: {Name: "child_start", Help: "Times the cache was started", Level: Diag},
	MGTChildExit:  {Name: "child_exit", Help: "Times the cache was stopped", Level: Diag},
	MGTChildStop:  {Name: "child_stop", Help: "Cache processes that exited with an error", Level: Diag, Unused: true},
	MGTChildDied:  {Name: "child_died", Help: "Cache processes killed by a signal", Level: Diag, Unused: true},
	MGTChildDump:  {Name: "child_dump", Help: "Cache processes that dumped core", Level: Diag, Unused: true},
	MGTChildPanic: {Name: "child_panic", Help: "Panics caught and kept for panic.show", Level: Diag},

	SMACReq:   {Name: "c_req", Help: "Requests for space"},
	SMACFail:  {Name: "c_fail", Help: "Requests for space that were refused"},
	SMACBytes: {Name: "c_bytes", Help: "Bytes ever taken", Format: Bytes},
	SMACFreed: {Name: "c_freed", Help: "Bytes ever given back", Format: Bytes},
	SMAGAlloc: {Name: "g_alloc", Help: "Blocks in use", Type: Gauge},
	SMAGBytes: {Name: "g_bytes", Help: "Bytes in use", Type: Gauge, Format: Bytes},
	SMAGSpace: {Name: "g_space", Help: "Bytes still free", Type: Gauge, Format: Bytes},

	VBEHappy:             {Name: "happy", Help: "Results of the last 64 probes, newest in the lowest bit", Type: Bitmap, Format: Bits},
	VBEBereqHdrbytes:     {Name: "bereq_hdrbytes", Help: "Bytes of request heads sent", Format: Bytes},
	VBEBereqBodybytes:    {Name: "bereq_bodybytes", Help: "Bytes of request bodies sent", Format: Bytes},
	VBEBerespHdrbytes:    {Name: "beresp_hdrbytes", Help: "Bytes of response heads received", Format: Bytes},
	VBEBerespBodybytes:   {Name: "beresp_bodybytes", Help: "Bytes of response bodies received", Format: Bytes},
	VBEPipeHdrbytes:      {Name: "pipe_hdrbytes", Help: "Bytes of the heads of piped requests sent", Format: Bytes},
	VBEPipeOut:           {Name: "pipe_out", Help: "Bytes written to the backend in pipes", Format: Bytes},
	VBEPipeIn:            {Name: "pipe_in", Help: "Bytes read from the backend in pipes", Format: Bytes},
	VBEConn:              {Name: "conn", Help: "Connections in use", Type: Gauge},
	VBEReq:               {Name: "req", Help: "Requests sent"},
	VBEUnhealthy:         {Name: "unhealthy", Help: "Fetches refused because the backend was sick"},
	VBEBusy:              {Name: "busy", Help: "Fetches refused at max_connections"},
	VBEFail:              {Name: "fail", Help: "Connections that could not be opened"},
	VBEFailEacces:        {Name: "fail_eacces", Help: "Connections that the system forbade", Level: Diag},
	VBEFailEaddrnotavail: {Name: "fail_eaddrnotavail", Help: "Connections that found no free local address", Level: Diag},
	VBEFailEconnrefused:  {Name: "fail_econnrefused", Help: "Connections that the backend refused", Level: Diag},
	VBEFailEnetunreach:   {Name: "fail_enetunreach", Help: "Connections that found no route", Level: Diag},
	VBEFailEtimedout:     {Name: "fail_etimedout", Help: "Connections that timed out", Level: Diag},
	VBEFailOther:         {Name: "fail_other", Help: "Connections that failed for any other reason", Level: Diag},
	VBEHelddown:          {Name: "helddown", Help: "Connections not tried so soon after a failure", Level: Diag},
}

// span returns the part of groupTable that belongs to k.
func (k Kind) span() (first, end GroupCounter) {
	switch k {
	case MGT:
		return MGTUptime, SMACReq
	case SMA:
		return SMACReq, VBEHappy
	case VBE:
		return VBEHappy, numGroupCounters
	default:
		return 0, 0
	}
}
