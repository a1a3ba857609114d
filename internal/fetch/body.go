package fetch

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"cached/cache"
	"cached/internal/filter"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
	"cached/memory"
)

// stateOpenBody sets up the filters and starts the object.
func stateOpenBody(f *fetch) state {
	if f.upstream.conn == nil {
		f.logError("No backend connection (rollback?)")
		return stateFetchFailed
	}
	framing := f.upstream.framing
	f.source, f.flags, f.trailer = &f.upstream, 0, filter.Trailer{PlainLength: -1}
	if f.upstream.bodiless() {
		f.Beresp.UnsetHeader("Content-Encoding")
		f.Log.Text(txlog.Filters, "")
		f.DoStream = false
		return f.startBody(0)
	}
	if f.slice != nil {
		f.openSlice()
	}
	if err := f.openFilters(); err != nil {
		f.noteNoSpace(err)
		f.logError(err.Error())
		f.disconnect(txn.CloseBadBody)
		return stateFetchFailed
	}
	if f.DoESI || f.mayFallBack() {
		f.DoStream = false
	}

	length := int64(-1)
	if framing.Kind == http1.Sized && f.flags&filter.Recoded == 0 {
		length = framing.Length
	}
	if f.Beresp.ContentLength() != length {
		// Clients that stream the object will rely on this field.
		f.Beresp.UnsetHeader("Content-Length")
	}
	return f.startBody(length)
}

var framingNames = [...]string{
	http1.NoBody: "0 none", http1.Chunked: "2 chunked", http1.Sized: "3 length", http1.UntilClose: "4 eof",
}

// A body of up to smallBody bytes that has arrived whole takes less time to store
// than to hand over. Its client reads nothing meanwhile, so it must fit in what
// the cache holds unread of a body that it does not keep.
const smallBody = 32 << 10

// startBody begins an object whose body has that length, -1 if unknown.
func (f *fetch) startBody(length int64) state {
	if err := f.beginObject(length); err != nil {
		f.logError("Could not get storage: " + err.Error())
		f.noteNoSpace(err)
		f.disconnect(txn.CloseBadBody)
		return stateFetchFailed
	}
	if !f.Was304 {
		streaming := "-"
		if f.DoStream {
			streaming = "stream"
		}
		f.Log.Record(txlog.FetchBody).Word(framingNames[f.upstream.framing.Kind]).Word(streaming).End()
	}
	if f.DoStream && (f.Was304 || length < 0 || length > int64(min(len(f.upstream.conn.Reader.Buffered()), smallBody))) {
		f.handOver()
	}
	return stateBody
}

// beginObject hands beresp to the cache.
func (f *fetch) beginObject(length int64) error {
	vary, err := f.vary()
	if err != nil {
		f.Log.Text(txlog.Error, err.Error())
		f.Log.Text(txlog.Error, "Illegal 'Vary' header from backend, making this a pass.")
		f.Uncacheable = true
	}
	if f.view.Scheme != "" {
		vary = f.Arena.Concat(vary, ",", cache.SchemeField)
	}
	if f.slice != nil {
		vary = f.describeSlice(vary)
	}
	kind, drop := cache.Cacheable, txn.DropFromObject
	if f.Uncacheable {
		kind, drop = cache.Uncacheable, txn.DropFromPassed
	}
	if f.hitForPass {
		kind = cache.Pass
	}
	store := f.chooseStore()
	if store == nil {
		return errors.New("beresp.storage is not set")
	}
	if header.EqualFold(f.original.Header.Value(txn.ForwardedProto), "https") {
		f.flags |= filter.Secure
	}
	f.Log.Record(txlog.Storage).Word("malloc").Word(store.Name()).End()

	beresp := &f.Beresp
	f.Log.Text(txlog.ObjProtocol, beresp.Proto)
	f.Log.Int(txlog.ObjStatus, int64(beresp.Status%1000))
	f.Log.Text(txlog.ObjReason, beresp.Reason)
	kept := beresp.Header[:0]
	for _, field := range beresp.Header {
		if !f.connection.Drops(field, drop) || beresp.Status != http.StatusPartialContent && header.EqualFold(field.Name, "Content-Range") {
			kept = append(kept, field)
			f.Log.Header(txlog.ObjHeader, field.Name, field.Value)
		}
	}
	beresp.Header = kept

	f.response = cache.Response{
		XID: f.XID, Proto: beresp.Proto, Status: beresp.Status, Reason: beresp.Reason, Header: kept.All(),
		Request: &f.view, Vary: vary,
		Lifetime: cache.Lifetime{
			Origin: f.Born, TTL: txn.Duration(f.TTL), Grace: txn.Duration(f.Grace), Keep: txn.Duration(f.Keep),
		},
		Store: store, Kind: kind, Length: length, Flags: uint8(f.flags), Buffered: !f.DoStream,
		Revalidated: f.Was304, Failure: f.failed(), ReadAhead: f.readAhead(),
	}
	f.object, err = f.Fill.Begin(&f.response)
	if err != nil {
		return err
	}
	f.judgeStoring()
	if f.upstream.traffic.RespHeader > http1.LargeHead {
		f.shareHead()
	}
	if !f.Background {
		f.content = f.Fill.Reader()
	}
	return nil
}

// readAhead returns beresp.transit_buffer if that applies, and else zero.
func (f *fetch) readAhead() int64 {
	if !f.Uncacheable || !f.DoStream {
		return 0
	}
	return max(f.TransitBuffer, 0)
}

// shareHead lets go of the head as it was read. The object's copy is the one that is charged.
func (f *fetch) shareHead() {
	head := &f.Beresp.Head
	clear(head.Header[:cap(head.Header)])
	head.Proto, head.Reason, head.Header = f.object.Proto(), f.object.Reason(), head.Header[:0]
	for name, value := range f.object.Fields() {
		head.Header.Add(name, value)
	}
	f.response, f.connection = cache.Response{Length: f.response.Length}, txn.ConnectionOptions{}
}

func (f *fetch) chooseStore() *cache.Store {
	switch {
	case f.Uncacheable:
		f.Stats.Inc(stats.BerespUncacheable)
	case f.TTL+f.Grace+f.Keep < f.Params.Shortlived.Seconds():
		f.Stats.Inc(stats.BerespShortlived)
	default:
		return f.Store
	}
	return f.Env.Transient
}

// maxVaryName is the longest field name that Vary may hold.
const maxVaryName = 127

// vary returns the fields that select this variant. "*" matches no later
// request, so it makes the response uncacheable.
//
//nolint:staticcheck // log readers match these texts
func (f *fetch) vary() (string, error) {
	if f.Pass {
		return "", nil
	}
	f.Beresp.Collect(f.Arena, "Vary", ", ")
	value := f.Beresp.Header.Value("Vary")
	for name := range f.Beresp.Header.Elements("Vary") {
		switch {
		case name == "*":
			f.Uncacheable = true
			return "", nil
		case len(name) > maxVaryName:
			return "", errors.New("Vary header name length exceeded")
		case strings.ContainsAny(name, " \t") || !header.IsToken(strings.Trim(name, ":")):
			return "", errors.New("Malformed Vary header")
		}
	}
	return value, nil
}

// stateBody moves the body into the object.
func stateBody(f *fetch) state {
	length, err := f.storeBody()
	if f.readAhead() > 0 {
		f.Stats.Add(stats.TransitBuffered, length)
	} else if f.Uncacheable {
		f.Stats.Add(stats.TransitStored, length)
	}
	if err == nil {
		// The connection goes back first, for the client's next request to find.
		f.disconnect(txn.KeepOpen)
		err = f.Fill.Finish(f.trailer.Encode())
	}
	switch {
	case err == nil:
		if f.unstored == nil && f.Fill.OutOfRoom() {
			f.noteUnstored(tooLarge)
		}
		f.handOver()
		f.Stamp("BerespBody", f.Clock())
		f.Log.Int(txlog.Length, length)
		return nil
	case errors.Is(err, cache.ErrNoReaders):
		f.Log.Text(txlog.Debug, "Fetch: Pass delivery abandoned")
		return nil
	}

	f.logBodyError(err)
	f.noteNoSpace(err)
	if txn.IsTimeout(err) {
		f.Log.Text(txlog.FetchError, "timeout")
		f.noteStalled()
	}
	f.disconnect(txn.CloseBadBody)
	if f.DoStream {
		f.noteUnstored("its body broke off: " + f.failure)
		f.Stats.Inc(stats.FetchFailed)
		f.Fill.Fail(err)
		f.handOver()
		return nil
	}
	f.content.Close()
	f.content = cache.Reader{}
	f.Fill.Fail(err)
	return stateFetchFailed
}

func (f *fetch) storeBody() (length int64, err error) {
	if f.response.Length == 0 {
		return 0, nil
	}
	buf := filter.NewBuffer(f.Env.Memory, f.response.Length)
	defer buf.Release()
	for {
		piece, readErr := buf.Read(f.source)
		if errors.Is(readErr, io.EOF) {
			// Before the last bytes reach a client, whose next request may come at once.
			f.disconnect(txn.KeepOpen)
		} else if readErr != nil {
			return length, readErr
		}
		if err := f.writeBody(piece); err != nil {
			return length, fmt.Errorf("could not store the body: %w", err)
		}
		length += int64(len(piece))
		if readErr != nil {
			return length, nil
		}
	}
}

// writeBody may have to wait for a slow client, who then must not keep a
// decompressor from other fetches.
func (f *fetch) writeBody(piece []byte) error {
	if f.decoders.Size() > 0 {
		f.decoders.Stall(f.Fill.Cutter())
		defer f.decoders.Resume()
	}
	_, err := f.Fill.Write(piece)
	return err
}

func (f *fetch) noteNoSpace(err error) {
	if errors.Is(err, cache.ErrNoSpace) || errors.Is(err, memory.ErrNoRoom) {
		f.NoteLimit("-s", "gave up on a fetch for want of memory")
	}
}
