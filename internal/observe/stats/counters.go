package stats

// A Counter is one of the MAIN counters. To add one, give it a constant here
// and a row in mainTable, then run "go test ./internal/observe/metrics -update".
type Counter uint16

// The MAIN counters, each named after its row in mainTable.
const (
	Summs Counter = iota
	Uptime
	SessConn
	SessFail
	SessFailEconnaborted
	SessFailEintr
	SessFailEmfile
	SessFailEbadf
	SessFailEnomem
	SessFailOther
	ClientReq400
	ClientReq417
	ClientReq
	ESIReq
	CacheHit
	CacheHitGrace
	CacheHitpass
	CacheHitmiss
	CacheMiss
	BerespUncacheable
	BerespShortlived
	BackendConn
	BackendUnhealthy
	BackendBusy
	BackendFail
	BackendReuse
	BackendRecycle
	BackendRetry
	FetchHead
	FetchLength
	FetchChunked
	FetchEOF
	FetchBad
	FetchNone
	Fetch1xx
	Fetch204
	Fetch304
	FetchFailed
	FetchNoThread
	Pools
	Threads
	ThreadsLimited
	ThreadsCreated
	ThreadsDestroyed
	ThreadsFailed
	ThreadQueueLen
	BusySleep
	BusyWakeup
	BusyKilled
	SessQueued
	SessDropped
	ReqDropped
	NObject
	NVampireobject
	NObjectcore
	NObjecthead
	NBackend
	NExpired
	NLRUNuked
	NLRUMoved
	NLRULimited
	Losthdr
	SSess
	NPipe
	PipeLimited
	SPipe
	SPass
	SFetch
	SBgfetch
	SSynth
	SReqHdrbytes
	SReqBodybytes
	SRespHdrbytes
	SRespBodybytes
	SPipeHdrbytes
	SPipeIn
	SPipeOut
	SessClosed
	SessClosedErr
	SessReadahead
	SessHerd
	ScRemClose
	ScReqClose
	ScReqHTTP10
	ScRxBad
	ScRxBody
	ScRxJunk
	ScRxOverflow
	ScRxTimeout
	ScRxCloseIdle
	ScTxPipe
	ScTxError
	ScTxEOF
	ScRespClose
	ScOverload
	ScPipeOverflow
	ScRangeShort
	ScReqHTTP20
	ScVCLFailure
	ClientResp500
	WSBackendOverflow
	WSClientOverflow
	WSThreadOverflow
	WSSessionOverflow
	SHMRecords
	SHMWrites
	SHMFlushes
	SHMCont
	SHMCycles
	BackendReq
	NVCL
	NVCLAvail
	NVCLDiscard
	VCLFail
	Bans
	BansCompleted
	BansObj
	BansReq
	BansAdded
	BansDeleted
	BansTested
	BansObjKilled
	BansLurkerTested
	BansTestsTested
	BansLurkerTestsTested
	BansLurkerObjKilled
	BansLurkerObjKilledCutoff
	BansDups
	BansLurkerContention
	BansPersistedBytes
	BansPersistedFragmentation
	NPurges
	NObjPurged
	ExpMailed
	ExpReceived
	HCBNolock
	HCBLock
	HCBInsert
	ESIErrors
	ESIWarnings
	Vmods
	NGzip
	NGunzip
	NTestGunzip

	// Varnish has none of the following.

	BansPending
	BansUnindexed
	BansLurkerLag
	BansRejected
	BansRegexLimit
	BansMemory
	BansCollapsed
	NTagPurges
	NObjSoftened
	NRefreshes
	SessTLSOnPlain
	AccessLogDropped

	numCounters
)

var mainTable = [numCounters]Def{
	Summs:                      {Name: "summs", Help: "Merges of per-thread counters", Level: Debug, Unused: true},
	Uptime:                     {Name: "uptime", Help: "Time since the cache was started", Format: Duration},
	SessConn:                   {Name: "sess_conn", Help: "Client connections accepted"},
	SessFail:                   {Name: "sess_fail", Help: "Client connections that could not be accepted"},
	SessFailEconnaborted:       {Name: "sess_fail_econnaborted", Help: "Accepts that failed because the client had gone", Unused: true},
	SessFailEintr:              {Name: "sess_fail_eintr", Help: "Accepts that a signal interrupted", Unused: true},
	SessFailEmfile:             {Name: "sess_fail_emfile", Help: "Accepts that failed for lack of file descriptors"},
	SessFailEbadf:              {Name: "sess_fail_ebadf", Help: "Accepts that failed on a closed listener", Unused: true},
	SessFailEnomem:             {Name: "sess_fail_enomem", Help: "Accepts that failed for lack of memory"},
	SessFailOther:              {Name: "sess_fail_other", Help: "Accepts that failed for any other reason"},
	ClientReq400:               {Name: "client_req_400", Help: "Malformed requests, answered with 400"},
	ClientReq417:               {Name: "client_req_417", Help: "Requests with an unknown Expect, answered with 417"},
	ClientReq:                  {Name: "client_req", Help: "Well-formed requests from clients"},
	ESIReq:                     {Name: "esi_req", Help: "Requests made for ESI includes"},
	CacheHit:                   {Name: "cache_hit", Help: "Lookups answered from the cache"},
	CacheHitGrace:              {Name: "cache_hit_grace", Help: "Hits on an expired object within its grace"},
	CacheHitpass:               {Name: "cache_hitpass", Help: "Lookups that found a hit-for-pass marker"},
	CacheHitmiss:               {Name: "cache_hitmiss", Help: "Lookups that found a hit-for-miss marker"},
	CacheMiss:                  {Name: "cache_miss", Help: "Lookups that led to a fetch"},
	BerespUncacheable:          {Name: "beresp_uncacheable", Help: "Fetched responses that could not be cached"},
	BerespShortlived:           {Name: "beresp_shortlived", Help: "Objects put in Transient because they live briefly"},
	BackendConn:                {Name: "backend_conn", Help: "Backend connections opened"},
	BackendUnhealthy:           {Name: "backend_unhealthy", Help: "Fetches refused because the backend was sick"},
	BackendBusy:                {Name: "backend_busy", Help: "Fetches refused at the backend's max_connections"},
	BackendFail:                {Name: "backend_fail", Help: "Backend connections that could not be opened"},
	BackendReuse:               {Name: "backend_reuse", Help: "Backend connections taken from the pool"},
	BackendRecycle:             {Name: "backend_recycle", Help: "Backend connections returned to the pool"},
	BackendRetry:               {Name: "backend_retry", Help: "Fetches repeated after a pooled connection proved closed"},
	FetchHead:                  {Name: "fetch_head", Help: "Responses to HEAD fetched"},
	FetchLength:                {Name: "fetch_length", Help: "Bodies fetched with a Content-Length"},
	FetchChunked:               {Name: "fetch_chunked", Help: "Bodies fetched in chunks"},
	FetchEOF:                   {Name: "fetch_eof", Help: "Bodies fetched until the backend closed"},
	FetchBad:                   {Name: "fetch_bad", Help: "Responses whose body length could not be determined"},
	FetchNone:                  {Name: "fetch_none", Help: "Responses fetched with an empty body"},
	Fetch1xx:                   {Name: "fetch_1xx", Help: "Responses fetched with status 1xx"},
	Fetch204:                   {Name: "fetch_204", Help: "Responses fetched with status 204"},
	Fetch304:                   {Name: "fetch_304", Help: "Responses fetched with status 304"},
	FetchFailed:                {Name: "fetch_failed", Help: "Fetches that failed"},
	FetchNoThread:              {Name: "fetch_no_thread", Help: "Fetches that found no worker thread", Unused: true},
	Pools:                      {Name: "pools", Help: "Worker thread pools", Type: Gauge, Unused: true},
	Threads:                    {Name: "threads", Help: "Worker threads", Type: Gauge, Unused: true},
	ThreadsLimited:             {Name: "threads_limited", Help: "Worker threads refused at the limit", Unused: true},
	ThreadsCreated:             {Name: "threads_created", Help: "Worker threads started", Unused: true},
	ThreadsDestroyed:           {Name: "threads_destroyed", Help: "Worker threads ended", Unused: true},
	ThreadsFailed:              {Name: "threads_failed", Help: "Worker threads that could not start", Unused: true},
	ThreadQueueLen:             {Name: "thread_queue_len", Help: "Sessions waiting for a worker thread", Type: Gauge, Unused: true},
	BusySleep:                  {Name: "busy_sleep", Help: "Requests that waited for another request's fetch"},
	BusyWakeup:                 {Name: "busy_wakeup", Help: "Requests that resumed after waiting for a fetch"},
	BusyKilled:                 {Name: "busy_killed", Help: "Waiting requests that found no worker thread", Unused: true},
	SessQueued:                 {Name: "sess_queued", Help: "Sessions that waited for a worker thread", Unused: true},
	SessDropped:                {Name: "sess_dropped", Help: "Connections refused because sess_max were open"},
	ReqDropped:                 {Name: "req_dropped", Help: "HTTP/2 streams dropped from a full thread queue", Unused: true},
	NObject:                    {Name: "n_object", Help: "Objects in the cache", Type: Gauge},
	NVampireobject:             {Name: "n_vampireobject", Help: "Objects not yet loaded from a persistent silo", Type: Gauge, Level: Diag, Unused: true},
	NObjectcore:                {Name: "n_objectcore", Help: "Objects, counting those being fetched", Type: Gauge},
	NObjecthead:                {Name: "n_objecthead", Help: "Distinct cache keys", Type: Gauge},
	NBackend:                   {Name: "n_backend", Help: "Backends in all loaded VCLs", Type: Gauge},
	NExpired:                   {Name: "n_expired", Help: "Objects removed at the end of their life"},
	NLRUNuked:                  {Name: "n_lru_nuked", Help: "Objects evicted to make room"},
	NLRUMoved:                  {Name: "n_lru_moved", Help: "Objects spared from eviction because they were used", Level: Diag, Unused: true},
	NLRULimited:                {Name: "n_lru_limited", Help: "Times that eviction could not make enough room"},
	Losthdr:                    {Name: "losthdr", Help: "Header lines dropped at a limit"},
	SSess:                      {Name: "s_sess", Help: "Client sessions"},
	NPipe:                      {Name: "n_pipe", Help: "Pipes open now", Type: Gauge},
	PipeLimited:                {Name: "pipe_limited", Help: "Pipes refused at pipe_sess_max"},
	SPipe:                      {Name: "s_pipe", Help: "Requests piped"},
	SPass:                      {Name: "s_pass", Help: "Requests passed"},
	SFetch:                     {Name: "s_fetch", Help: "Fetches started"},
	SBgfetch:                   {Name: "s_bgfetch", Help: "Fetches started in the background"},
	SSynth:                     {Name: "s_synth", Help: "Responses made by vcl_synth"},
	SReqHdrbytes:               {Name: "s_req_hdrbytes", Help: "Bytes of request heads from clients", Format: Bytes},
	SReqBodybytes:              {Name: "s_req_bodybytes", Help: "Bytes of request bodies from clients", Format: Bytes},
	SRespHdrbytes:              {Name: "s_resp_hdrbytes", Help: "Bytes of response heads to clients", Format: Bytes},
	SRespBodybytes:             {Name: "s_resp_bodybytes", Help: "Bytes of response bodies to clients", Format: Bytes},
	SPipeHdrbytes:              {Name: "s_pipe_hdrbytes", Help: "Bytes of the heads of piped requests", Format: Bytes},
	SPipeIn:                    {Name: "s_pipe_in", Help: "Bytes read from clients in pipes", Format: Bytes},
	SPipeOut:                   {Name: "s_pipe_out", Help: "Bytes written to clients in pipes", Format: Bytes},
	SessClosed:                 {Name: "sess_closed", Help: "Sessions closed at the end of a request"},
	SessClosedErr:              {Name: "sess_closed_err", Help: "Sessions that ended in an error"},
	SessReadahead:              {Name: "sess_readahead", Help: "Requests that had arrived before the previous one ended"},
	SessHerd:                   {Name: "sess_herd", Help: "Idle sessions handed to a waiter thread", Level: Diag, Unused: true},
	ScRemClose:                 {Name: "sc_rem_close", Help: "Sessions ended: the client closed", Level: Diag},
	ScReqClose:                 {Name: "sc_req_close", Help: "Sessions ended: the client asked to close", Level: Diag},
	ScReqHTTP10:                {Name: "sc_req_http10", Help: "Sessions ended: HTTP/1.0 without keep-alive", Level: Diag},
	ScRxBad:                    {Name: "sc_rx_bad", Help: "Sessions ended: malformed request", Level: Diag},
	ScRxBody:                   {Name: "sc_rx_body", Help: "Sessions ended: unreadable request body", Level: Diag},
	ScRxJunk:                   {Name: "sc_rx_junk", Help: "Sessions ended: not HTTP", Level: Diag},
	ScRxOverflow:               {Name: "sc_rx_overflow", Help: "Sessions ended: request head too large", Level: Diag},
	ScRxTimeout:                {Name: "sc_rx_timeout", Help: "Sessions ended: request too slow", Level: Diag},
	ScRxCloseIdle:              {Name: "sc_rx_close_idle", Help: "Sessions ended: idle for timeout_idle", Level: Diag},
	ScTxPipe:                   {Name: "sc_tx_pipe", Help: "Sessions ended: pipe finished", Level: Diag},
	ScTxError:                  {Name: "sc_tx_error", Help: "Sessions ended: response could not be sent", Level: Diag},
	ScTxEOF:                    {Name: "sc_tx_eof", Help: "Sessions ended: closing marked the end of the body", Level: Diag},
	ScRespClose:                {Name: "sc_resp_close", Help: "Sessions ended: the response asked to close", Level: Diag},
	ScOverload:                 {Name: "sc_overload", Help: "Sessions ended: out of a resource", Level: Diag},
	ScPipeOverflow:             {Name: "sc_pipe_overflow", Help: "Sessions ended: waiter queue full", Level: Diag, Unused: true},
	ScRangeShort:               {Name: "sc_range_short", Help: "Sessions ended: body shorter than the promised range", Level: Diag, Unused: true},
	ScReqHTTP20:                {Name: "sc_req_http20", Help: "Sessions ended: HTTP/2 is switched off", Level: Diag},
	ScVCLFailure:               {Name: "sc_vcl_failure", Help: "Sessions ended: VCL failed", Level: Diag},
	ClientResp500:              {Name: "client_resp_500", Help: "Responses lost to a full workspace", Level: Diag, Unused: true},
	WSBackendOverflow:          {Name: "ws_backend_overflow", Help: "Backend workspaces exhausted", Level: Diag, Unused: true},
	WSClientOverflow:           {Name: "ws_client_overflow", Help: "Client workspaces exhausted", Level: Diag, Unused: true},
	WSThreadOverflow:           {Name: "ws_thread_overflow", Help: "Thread workspaces exhausted", Level: Diag, Unused: true},
	WSSessionOverflow:          {Name: "ws_session_overflow", Help: "Session workspaces exhausted", Level: Diag, Unused: true},
	SHMRecords:                 {Name: "shm_records", Help: "Records written to the log", Level: Diag},
	SHMWrites:                  {Name: "shm_writes", Help: "Batches written to the log", Level: Diag},
	SHMFlushes:                 {Name: "shm_flushes", Help: "Batches written early because a buffer was full", Level: Diag},
	SHMCont:                    {Name: "shm_cont", Help: "Log writes that waited for another", Level: Diag},
	SHMCycles:                  {Name: "shm_cycles", Help: "Times the log wrapped around", Level: Diag},
	BackendReq:                 {Name: "backend_req", Help: "Requests sent to backends"},
	NVCL:                       {Name: "n_vcl", Help: "VCLs loaded", Type: Gauge},
	NVCLAvail:                  {Name: "n_vcl_avail", Help: "VCLs that can be used", Type: Gauge, Level: Diag},
	NVCLDiscard:                {Name: "n_vcl_discard", Help: "VCLs discarded but still in use", Type: Gauge, Level: Diag},
	VCLFail:                    {Name: "vcl_fail", Help: "Transactions in which VCL failed"},
	Bans:                       {Name: "bans", Help: "Bans on the list", Type: Gauge},
	BansCompleted:              {Name: "bans_completed", Help: "Bans on the list that have no work left", Type: Gauge, Level: Diag},
	BansObj:                    {Name: "bans_obj", Help: "Bans on the list that test the object", Type: Gauge, Level: Diag},
	BansReq:                    {Name: "bans_req", Help: "Bans on the list that test the request", Type: Gauge, Level: Diag},
	BansAdded:                  {Name: "bans_added", Help: "Bans put on the list", Level: Diag},
	BansDeleted:                {Name: "bans_deleted", Help: "Bans taken off the list", Level: Diag},
	BansTested:                 {Name: "bans_tested", Help: "Bans evaluated during lookups", Level: Diag},
	BansObjKilled:              {Name: "bans_obj_killed", Help: "Objects that lookups found banned", Level: Diag},
	BansLurkerTested:           {Name: "bans_lurker_tested", Help: "Bans evaluated by the lurker", Level: Diag},
	BansTestsTested:            {Name: "bans_tests_tested", Help: "Ban conditions evaluated during lookups", Level: Diag},
	BansLurkerTestsTested:      {Name: "bans_lurker_tests_tested", Help: "Ban conditions evaluated by the lurker", Level: Diag},
	BansLurkerObjKilled:        {Name: "bans_lurker_obj_killed", Help: "Objects that the lurker found banned", Level: Diag},
	BansLurkerObjKilledCutoff:  {Name: "bans_lurker_obj_killed_cutoff", Help: "Objects removed to keep the list under ban_cutoff", Level: Diag},
	BansDups:                   {Name: "bans_dups", Help: "Bans replaced by an identical, newer one", Level: Diag},
	BansLurkerContention:       {Name: "bans_lurker_contention", Help: "Times the lurker backed off from a lock", Level: Diag, Unused: true},
	BansPersistedBytes:         {Name: "bans_persisted_bytes", Help: "Size of the stored ban list", Type: Gauge, Format: Bytes, Level: Diag},
	BansPersistedFragmentation: {Name: "bans_persisted_fragmentation", Help: "Part of the stored ban list taken by completed bans", Type: Gauge, Format: Bytes, Level: Diag, Unused: true},
	NPurges:                    {Name: "n_purges", Help: "Purges carried out"},
	NObjPurged:                 {Name: "n_obj_purged", Help: "Objects removed by purges"},
	ExpMailed:                  {Name: "exp_mailed", Help: "Messages sent to the expiry thread", Level: Diag, Unused: true},
	ExpReceived:                {Name: "exp_received", Help: "Messages read by the expiry thread", Level: Diag, Unused: true},
	HCBNolock:                  {Name: "hcb_nolock", Help: "Critbit tree searches without the lock", Level: Debug, Unused: true},
	HCBLock:                    {Name: "hcb_lock", Help: "Critbit tree searches under the lock", Level: Debug, Unused: true},
	HCBInsert:                  {Name: "hcb_insert", Help: "Critbit tree insertions", Level: Debug, Unused: true},
	ESIErrors:                  {Name: "esi_errors", Help: "Errors in ESI markup", Level: Diag},
	ESIWarnings:                {Name: "esi_warnings", Help: "Doubtful ESI markup that was accepted", Level: Diag},
	Vmods:                      {Name: "vmods", Help: "VCL modules in use", Type: Gauge, Unused: true},
	NGzip:                      {Name: "n_gzip", Help: "Bodies compressed"},
	NGunzip:                    {Name: "n_gunzip", Help: "Bodies decompressed"},
	NTestGunzip:                {Name: "n_test_gunzip", Help: "Compressed bodies checked and stored as they came"},

	BansPending:      {Name: "bans_pending", Help: "Bans that some object has yet to be checked against", Type: Gauge},
	BansUnindexed:    {Name: "bans_unindexed", Help: "Pending bans that the index cannot narrow down", Type: Gauge},
	BansLurkerLag:    {Name: "bans_lurker_lag", Help: "Milliseconds that the oldest pending ban has waited", Type: Gauge, Format: Milliseconds},
	BansRejected:     {Name: "bans_rejected", Help: "Invalidations refused as invalid"},
	BansRegexLimit:   {Name: "bans_regex_limit", Help: "Ban regexes that hit their limit and counted as a match"},
	BansMemory:       {Name: "bans_memory", Help: "Estimated bytes of the ban list and its index", Type: Gauge, Format: Bytes},
	BansCollapsed:    {Name: "bans_collapsed", Help: "Times the ban list outgrew half of the first store and became a ban of everything"},
	NTagPurges:       {Name: "n_tag_purges", Help: "Purges by tag carried out"},
	NObjSoftened:     {Name: "n_obj_softened", Help: "Objects expired, not removed, by a soft invalidation"},
	NRefreshes:       {Name: "n_refreshes", Help: "Fetches started to renew softly invalidated objects"},
	SessTLSOnPlain:   {Name: "sess_tls_on_plain", Help: "TLS handshakes sent to a listener without TLS"},
	AccessLogDropped: {Name: "access_log_dropped", Help: "Access log lines lost to a slow or failing disk"},
}
