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

	DISKGBytes
	DISKGSpace
	DISKGCatalogue
	DISKGFiles
	DISKGObjects
	DISKGCold
	DISKGColdBytes
	DISKGUnwritten
	DISKGJournal
	DISKGLoading
	DISKGDistrusted
	DISKCRestored
	DISKCDiscarded
	DISKCDemoted
	DISKCPromoted
	DISKCLost
	DISKCWrites
	DISKCWriteBytes
	DISKCReads
	DISKCReadBytes
	DISKCSyncs
	DISKCReclaimed
	DISKCReclaimedFiles
	DISKCTooLarge
	DISKCWriteErrors
	DISKCReadErrors
	DISKCChecksumErrors
	DISKCCatalogueErrors

	CLUSTERConnected
	CLUSTERCutOff
	CLUSTERCaughtUp
	CLUSTERRevalidating
	CLUSTERPassing
	CLUSTERPosition
	CLUSTERLag
	CLUSTEROutbox
	CLUSTEROutboxBytes
	CLUSTERAccepted
	CLUSTERPublished
	CLUSTERResent
	CLUSTERApplied
	CLUSTERDuplicates
	CLUSTERMalformed
	CLUSTEROverflows
	CLUSTEROversized
	CLUSTERGaps
	CLUSTERConnects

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

	DISKGBytes:           {Name: "g_bytes", Help: "Bytes in the directory", Type: Gauge, Format: Bytes},
	DISKGSpace:           {Name: "g_space", Help: "Bytes still free", Type: Gauge, Format: Bytes},
	DISKGCatalogue:       {Name: "g_catalogue", Help: "Bytes of the directory that the catalogue and the journal take", Type: Gauge, Format: Bytes},
	DISKGFiles:           {Name: "g_files", Help: "Files of bodies", Type: Gauge, Level: Diag},
	DISKGObjects:         {Name: "g_objects", Help: "Objects in the catalogue", Type: Gauge},
	DISKGCold:            {Name: "g_cold", Help: "Objects whose body is only on disk", Type: Gauge},
	DISKGColdBytes:       {Name: "g_cold_bytes", Help: "Bytes of memory that the heads of those objects take", Type: Gauge, Format: Bytes},
	DISKGUnwritten:       {Name: "g_unwritten", Help: "Objects that wait to be written", Type: Gauge},
	DISKGJournal:         {Name: "g_journal", Help: "Invalidations in the journal", Type: Gauge},
	DISKGLoading:         {Name: "g_loading", Help: "1 until the objects of earlier runs are back", Type: Gauge},
	DISKGDistrusted:      {Name: "g_distrusted", Help: "1 if the store has failed, and will be empty at the next start", Type: Gauge},
	DISKCRestored:        {Name: "c_restored", Help: "Objects that came back from earlier runs"},
	DISKCDiscarded:       {Name: "c_discarded", Help: "Objects of earlier runs that were expired, invalidated, unreadable or out of room"},
	DISKCDemoted:         {Name: "c_demoted", Help: "Bodies that left memory and stayed on disk"},
	DISKCPromoted:        {Name: "c_promoted", Help: "Bodies that were brought back to memory"},
	DISKCLost:            {Name: "c_lost", Help: "Objects that went with their body on disk"},
	DISKCWrites:          {Name: "c_writes", Help: "Bodies written"},
	DISKCWriteBytes:      {Name: "c_write_bytes", Help: "Bytes of bodies written", Format: Bytes},
	DISKCReads:           {Name: "c_reads", Help: "Bodies read"},
	DISKCReadBytes:       {Name: "c_read_bytes", Help: "Bytes of bodies read", Format: Bytes},
	DISKCSyncs:           {Name: "c_syncs", Help: "Commits of the catalogue and the journal"},
	DISKCReclaimed:       {Name: "c_reclaimed", Help: "Live bodies given up to make room"},
	DISKCReclaimedFiles:  {Name: "c_reclaimed_files", Help: "Files given up to make room", Level: Diag},
	DISKCTooLarge:        {Name: "c_too_large", Help: "Bodies too large for the store"},
	DISKCWriteErrors:     {Name: "c_write_errors", Help: "Bodies that could not be written, as on a full disk"},
	DISKCReadErrors:      {Name: "c_read_errors", Help: "Bodies that could not be read"},
	DISKCChecksumErrors:  {Name: "c_checksum_errors", Help: "Bodies and records that were found damaged"},
	DISKCCatalogueErrors: {Name: "c_catalogue_errors", Help: "Commits that failed"},

	CLUSTERConnected:    {Name: "connected", Help: "1 while connected to a NATS server", Type: Gauge},
	CLUSTERCutOff:       {Name: "cut_off", Help: "Milliseconds for which invalidations may have been missed; 0 while in touch", Type: Gauge, Format: Milliseconds},
	CLUSTERCaughtUp:     {Name: "caught_up", Help: "1 once the node has first applied all that the stream held", Type: Gauge},
	CLUSTERRevalidating: {Name: "revalidating", Help: "1 while cluster_revalidate_after makes every lookup ask the backend", Type: Gauge},
	CLUSTERPassing:      {Name: "passing", Help: "1 while cluster_pass_after makes every request pass", Type: Gauge},
	CLUSTERPosition:     {Name: "position", Help: "Number of the last message applied", Type: Gauge, Level: Diag},
	CLUSTERLag:          {Name: "lag", Help: "Messages in the stream that are still to apply", Type: Gauge},
	CLUSTEROutbox:       {Name: "outbox", Help: "Invalidations that are still to reach the stream", Type: Gauge},
	CLUSTEROutboxBytes:  {Name: "outbox_bytes", Help: "Bytes of those invalidations", Type: Gauge, Format: Bytes},
	CLUSTERAccepted:     {Name: "accepted", Help: "Invalidations issued on this node"},
	CLUSTERPublished:    {Name: "published", Help: "Messages from this node that reached the stream"},
	CLUSTERResent:       {Name: "resent", Help: "Messages that were sent again", Level: Diag},
	CLUSTERApplied:      {Name: "applied", Help: "Invalidations from other nodes"},
	CLUSTERDuplicates:   {Name: "duplicates", Help: "Messages that had been applied before", Level: Diag},
	CLUSTERMalformed:    {Name: "malformed", Help: "Messages that could not be read, or were of a newer version"},
	CLUSTEROverflows:    {Name: "overflows", Help: "Times that the outbox collapsed into a ban of everything"},
	CLUSTEROversized:    {Name: "oversized", Help: "Invalidations too large to send, replaced by a ban of everything"},
	CLUSTERGaps:         {Name: "gaps", Help: "Times that messages may have been missed, and everything was banned"},
	CLUSTERConnects:     {Name: "connects", Help: "Connections made to NATS"},
}

// span returns the part of groupTable that belongs to k.
func (k Kind) span() (first, end GroupCounter) {
	switch k {
	case MGT:
		return MGTUptime, SMACReq
	case SMA:
		return SMACReq, VBEHappy
	case VBE:
		return VBEHappy, DISKGBytes
	case DISK:
		return DISKGBytes, CLUSTERConnected
	case CLUSTER:
		return CLUSTERConnected, numGroupCounters
	default:
		return 0, 0
	}
}
