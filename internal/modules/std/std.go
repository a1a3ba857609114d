// Package std is VCL's standard module: conversions, text and file functions,
// logging, and control over the transaction.
//
// Each VCL that imports it has its own cache of files, which is the package's
// only shared state and its only lock.
package std

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"github.com/itchyny/timefmt-go"

	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/vcl/convert"
	"cached/vmod"
)

// Module declares std.
func Module() *vmod.Module {
	var (
		files = &fileCache{room: maxCachedBytes}
		// The error of the transaction's latest std.ban.
		banError = new(vmod.Slot[error])
		version  = vmod.Real.Param("")
	)
	return &vmod.Module{Name: "std", Functions: []vmod.Function{
		vmod.Func2("random", vmod.Real, vmod.Real.Param("lo"), vmod.Real.Param("hi"), random),
		vmod.Func1("round", vmod.Real, vmod.Real.Param("r"), func(_ vmod.Context, r float64) float64 { return math.Round(r) }),

		vmod.Proc2("collect", txn.HeaderType.Param("hdr"), vmod.Text.Param("sep").Default(defaultSeparator), collect),
		vmod.Proc2("unset_headers", txn.MessageType.Param("h"), vmod.Regex.Param("names"), unsetHeaders),
		vmod.Func1("sha256", vmod.Text, vmod.Text.Param("s"), digest),
		vmod.Func1("querysort", vmod.String, vmod.String.Param(""), querySort),
		vmod.Func1("toupper", vmod.Text, vmod.Text.Param("s"), convert.ToUpper),
		vmod.Func1("tolower", vmod.Text, vmod.Text.Param("s"), convert.ToLower),
		vmod.Func2("strstr", vmod.String, vmod.String.Param("s1"), vmod.String.Param("s2"), strstr),
		vmod.Func5("fnmatch", vmod.Bool, vmod.String.Param("pattern"), vmod.String.Param("subject"),
			vmod.Bool.Param("pathname").Default(true), vmod.Bool.Param("noescape").Default(false), vmod.Bool.Param("period").Default(false), fnmatch),

		vmod.Func1("fileread", vmod.String, vmod.Text.Param(""), files.text),
		vmod.Func1("blobread", vmod.Blob, vmod.Text.Param(""), files.blob),
		vmod.Func1("file_exists", vmod.Bool, vmod.Text.Param("path"), fileExists),

		vmod.Func1("healthy", vmod.Bool, vmod.Backend.Param("be"), func(ctx vmod.Context, d vmod.Director) bool {
			return d != nil && d.Healthy(ctx)
		}),
		vmod.Func1("port", vmod.Int, vmod.IP.Param("ip"), func(_ vmod.Context, ip netip.AddrPort) int64 { return int64(ip.Port()) }),

		declareDuration(),
		declareBytes(),
		declareInteger(),
		declareReal(),
		declareTime(),
		declareIP(),
		vmod.Func2("strftime", vmod.Text, vmod.Time.Param("time"), vmod.Text.Param("format"), strftime),

		vmod.Proc1("log", vmod.Text.Param("s"), log),
		vmod.Proc2("syslog", vmod.Int.Param("priority"), vmod.Text.Param("s"), syslogSocket{}.send).Effect(),
		vmod.Proc1("timestamp", vmod.Text.Param("s"), timestamp),

		vmod.FuncN("syntax", vmod.Bool, []vmod.Parameter{version}, func(call vmod.Call) func(vmod.Context) bool {
			least, actual := version.At(call), float64(call.Version())
			return func(ctx vmod.Context) bool { return math.Round(10*least(ctx)) <= actual }
		}),
		vmod.Func1("getenv", vmod.String, vmod.Text.Param("name"), func(_ vmod.Context, name string) vmod.Str {
			value, ok := os.LookupEnv(name)
			return vmod.Str{Text: value, IsSet: ok}
		}),

		vmod.Func1("cache_req_body", vmod.Bool, vmod.Bytes.Param("size"), cacheRequestBody).MeantFor(vmod.SubRecv),
		vmod.Proc1("late_100_continue", vmod.Bool.Param("late"), lateContinue).MeantFor(vmod.SubRecv),
		vmod.Proc1("set_ip_tos", vmod.Int.Param("tos"), setTOS).Effect().MeantFor(vmod.ClientSubs),
		vmod.Proc1("rollback", txn.MessageType.Param("h"), rollback).MeantFor((vmod.ClientSubs | vmod.BackendSubs) &^ vmod.SubPipe),
		vmod.Func1("ban", vmod.Bool, vmod.String.Param(""), func(ctx vmod.Context, expr vmod.Str) bool {
			err := txn.Of(ctx).Ban(expr.Text, expr.IsSet)
			*banError.Get(ctx) = err
			return err == nil
		}),
		vmod.Func0("ban_error", vmod.Text, func(ctx vmod.Context) string {
			if err := banError.Find(ctx); err != nil && *err != nil {
				return (*err).Error()
			}
			return ""
		}),

		vmod.Func0("now", vmod.Time, func(vmod.Context) float64 { return txn.Seconds(time.Now()) }),
		vmod.Func1("timed_call", vmod.Duration, vmod.Sub.Param(""), timedCall),
		vmod.Proc0("rfc_ttl", func(ctx vmod.Context) {
			txn.Of(ctx).Host.(txn.LifetimeHost).RecomputeLifetime()
		}).Only(vmod.BackendSubs &^ (vmod.SubBackendFetch | vmod.SubBackendError)),

		vmod.Func2("real2integer", vmod.Int, vmod.Real.Param("r"), vmod.Int.Param("fallback"), roundedWithin(convert.MaxReal)),
		vmod.Func2("time2integer", vmod.Int, vmod.Time.Param("t"), vmod.Int.Param("fallback"), roundedWithin(convert.MaxInt)),
		vmod.Func2("real2time", vmod.Time, vmod.Real.Param("r"), vmod.Time.Param("fallback"), finiteOr),
		vmod.Func2("time2real", vmod.Real, vmod.Time.Param("t"), vmod.Real.Param("fallback"), finiteOr),
	}}
}

func random(ctx vmod.Context, lo, hi float64) float64 {
	return lo + (hi-lo)*txn.Of(ctx).Server.Random.Float64()
}

func timedCall(ctx vmod.Context, sub vmod.Subroutine) float64 {
	start := time.Now()
	sub(ctx)
	return time.Since(start).Seconds()
}

func digest(ctx vmod.Context, s string) string {
	sum := sha256.Sum256(append(ctx.Buffer(), s...))
	return ctx.Text(hex.AppendEncode(ctx.Buffer(), sum[:]))
}

func strstr(_ vmod.Context, s, part vmod.Str) vmod.Str {
	if i := strings.Index(s.Text, part.Text); i >= 0 && s.IsSet && part.IsSet {
		return vmod.Set(s.Text[i:])
	}
	return vmod.Str{}
}

// querySort orders the parameters of a URL and drops the empty ones.
func querySort(ctx vmod.Context, url vmod.Str) vmod.Str {
	path, query, _ := strings.Cut(url.Text, "?")
	if !strings.Contains(query, "&") {
		return url
	}
	params := make([]string, 0, 32)
	for param := range strings.SplitSeq(query, "&") {
		if param != "" {
			params = append(params, param)
		}
	}
	slices.SortStableFunc(params, compareParams)

	buf := append(append(ctx.Buffer(), path...), '?')
	for i, param := range params {
		if i > 0 {
			buf = append(buf, '&')
		}
		buf = append(buf, param...)
	}
	return vmod.Set(ctx.Text(buf))
}

// compareParams compares as Varnish does, because origins see the order: bytes from
// 0x80 come first, and a parameter ties with any that it is a prefix of.
func compareParams(a, b string) int {
	for i := range min(len(a), len(b)) {
		if a[i] != b[i] {
			return int(int8(a[i])) - int(int8(b[i]))
		}
	}
	return 0
}

// maxFormattedTime is about the last second whose year fits 32 bits.
const maxFormattedTime = 6.7e16

var gmt = time.FixedZone("GMT", 0)

// strftime formats a time in UTC as the GNU C library does in the C locale. The
// result is empty if the time is out of range or the text too long.
func strftime(ctx vmod.Context, seconds float64, format string) string {
	if !(math.Abs(seconds) <= maxFormattedTime) {
		return ""
	}
	buf := appendTime(ctx.Buffer(), time.Unix(int64(seconds), 0).In(gmt), format)
	if len(buf) > vmod.MaxStringBytes {
		return ""
	}
	return ctx.Text(buf)
}

// appendTime formats one directive at a time, to stop once the text is too long.
func appendTime(buf []byte, t time.Time, format string) []byte {
	for len(buf) <= vmod.MaxStringBytes {
		plain, rest, _ := strings.Cut(format, "%")
		verb := strings.TrimLeft(rest, "_-^#0123456789")
		if verb == "" {
			return append(buf, format...)
		}
		flags := format[len(plain) : len(format)-len(verb)]
		if len(verb) > 1 && (verb[0] == 'E' || verb[0] == 'O') {
			verb = verb[1:] // The C locale has no alternative forms.
		}
		buf = timefmt.AppendFormat(append(buf, plain...), t, flags+verb[:1])
		format = verb[1:]
	}
	return buf
}

const (
	maxFileBytes = 64 << 20
	// maxCachedBytes bounds the files that one VCL keeps, since a name may come
	// from a request. Further files are read on every call.
	maxCachedBytes = 256 << 20
	entryOverhead  = 256
)

// fileCache holds each file as it was when the VCL first read it.
type fileCache struct {
	files sync.Map // name to []byte

	mu   sync.Mutex
	room int
}

func (c *fileCache) text(ctx vmod.Context, name string) vmod.Str {
	content := c.blob(ctx, name)
	// Blobs never change, so the string can share the bytes.
	text, _, _ := strings.Cut(unsafe.String(unsafe.SliceData(content), len(content)), "\x00")
	return vmod.Str{Text: text, IsSet: content != nil}
}

func (c *fileCache) blob(ctx vmod.Context, name string) []byte {
	if content, ok := c.files.Load(name); ok {
		return content.([]byte)
	}
	content, err := readFile(name)
	if err != nil {
		// VCL often tries a file that need not exist.
		if !errors.Is(err, fs.ErrNotExist) {
			txn.Of(ctx).Log.Printf(txlog.Error, "std: %v", err)
		}
		return nil
	}
	return c.keep(name, content)
}

// keep returns the content that every later call will see, if there is room.
func (c *fileCache) keep(name string, content []byte) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	if earlier, ok := c.files.Load(name); ok {
		return earlier.([]byte)
	}
	if size := entryOverhead + len(name) + cap(content); size <= c.room {
		c.room -= size
		c.files.Store(strings.Clone(name), content)
	}
	return content
}

func readFile(name string) ([]byte, error) {
	// Without O_NONBLOCK, opening a named pipe would wait for a writer.
	f, err := os.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file", name)
	case info.Size() > maxFileBytes:
		return nil, fmt.Errorf("%s is larger than %d bytes", name, maxFileBytes)
	}
	return io.ReadAll(io.LimitReader(f, maxFileBytes))
}

func fileExists(_ vmod.Context, name string) bool {
	_, err := os.Stat(name)
	return err == nil
}
