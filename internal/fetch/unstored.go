package fetch

import (
	"encoding/binary"
	"iter"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"cached/cache"
	"cached/internal/observe/top"
	"cached/internal/txn"
	"cached/internal/wire/header"
)

// Unstored says why a response that was fetched for the cache was not stored. It never changes.
type Unstored struct {
	Time   time.Time `json:"time"`
	Status int       `json:"status"`
	// Causes are what spoke against storing it. Those that decided come first.
	Causes []string `json:"causes"`
	// By is the VCL that decided, if any did.
	By txn.Citation `json:"vcl,omitzero"`
	// Cookies names those that the response set.
	Cookies []string `json:"-"`

	key cache.Key
}

// AppendTo appends the shortest account of the cause.
func (u *Unstored) AppendTo(dst []byte) []byte {
	if len(u.Causes) > 0 && (u.By.File == "" || u.By.File == txn.BuiltinFile) {
		return append(dst, u.Causes[0]...)
	}
	return u.By.AppendTo(dst)
}

func (u *Unstored) size() int64 {
	size := int(unsafe.Sizeof(*u))
	for _, text := range slices.Concat(u.Causes, u.Cookies) {
		size += int(unsafe.Sizeof(text)) + len(text)
	}
	return int64(size)
}

const (
	// maxQuoted bounds a header's value in a cause, and maxCookies the names.
	maxQuoted  = 100
	maxCookies = 5
)

// Obstacles returns the headers of a response that usually keep it from being stored, with the
// names of the cookies that it sets.
func Obstacles(fields iter.Seq2[string, string]) (causes, cookies []string) {
	for name, value := range fields {
		isControl := header.EqualFold(name, "Cache-Control") || header.EqualFold(name, "Surrogate-Control")
		switch {
		case header.EqualFold(name, "Set-Cookie") && len(cookies) < maxCookies:
			first, _, _ := strings.Cut(value, ";")
			for cookie := range top.Pairs(first, ";") {
				cookies = append(cookies, strings.Clone(cookie))
			}
		case isControl && forbidsStoring(value), header.EqualFold(name, "Vary") && strings.Contains(value, "*"):
			causes = append(causes, name+": "+value[:min(len(value), maxQuoted)])
		}
	}
	if cookies != nil {
		causes = slices.Insert(causes, 0, "Set-Cookie: "+strings.Join(cookies, ", "))
	}
	return causes, cookies
}

func forbidsStoring(control string) bool {
	control = strings.ToLower(control)
	return strings.Contains(control, "private") || strings.Contains(control, "no-store") || strings.Contains(control, "no-cache")
}

// noLifetime says why the response came without a lifetime.
func (f *fetch) noLifetime(fields header.List) string {
	fresh := computeFreshness(&f.Beresp.Head, f.BerespTime, f.Params)
	switch {
	case fresh.ttl < 0:
		return "status " + strconv.Itoa(f.Beresp.Status%1000) + " is not stored unless VCL gives it a TTL"
	case fresh.ttl > 0:
		return "its Age has used up its lifetime"
	}
	for _, name := range [...]string{"Surrogate-Control", "Cache-Control", "Expires"} {
		if value, ok := fields.Get(name); ok && (name == "Expires" || strings.Contains(strings.ToLower(value), "max")) {
			return "no lifetime, by " + name + ": " + value[:min(len(value), maxQuoted)]
		}
	}
	return "no lifetime, because default_ttl is 0"
}

// noteUnstored remembers why the response is not stored. The cause is what the
// fetch itself knows, or empty if it was VCL or the response's headers.
func (f *fetch) noteUnstored(cause string) {
	if f.Pass {
		return
	}
	u := &Unstored{Time: f.Now, Status: f.Beresp.Status % 1000, By: f.Refused.Cite(), key: f.Hash}
	fields, targeted := governing(f.Beresp.Header, f.Params)
	u.Causes, u.Cookies = Obstacles(fields.All())
	if f.cameExpired && !f.broken {
		u.Causes = slices.Insert(u.Causes, 0, f.noLifetime(fields))
	}
	// What VCL's condition names has decided.
	condition := strings.ReplaceAll(strings.ToLower(f.Refused.Condition.Text()), ".cache_control", ".cache-control")
	if i := slices.IndexFunc(u.Causes, func(cause string) bool {
		name, _, isHeader := strings.Cut(cause, ":")
		return isHeader && strings.Contains(condition, "."+strings.ToLower(name))
	}); i > 0 {
		u.Causes[0], u.Causes[i] = u.Causes[i], u.Causes[0]
	}
	if targeted {
		for i, cause := range u.Causes {
			u.Causes[i] = strings.Replace(cause, "Cache-Control: ", "CDN-Cache-Control: ", 1)
		}
	}
	if cause != "" {
		u.Causes = slices.Insert(u.Causes, 0, cause)
	}
	f.unstored = u
	f.fetcher.unstored.put(u)
}

// judgeStoring follows the start of the object.
func (f *fetch) judgeStoring() {
	switch {
	case f.Pass:
	case f.broken:
		f.noteUnstored("the fetch failed: " + f.failure)
	case f.Uncacheable || f.TTL <= 0:
		f.noteUnstored("")
	case f.Fill.OutOfRoom():
		f.noteUnstored(tooLarge)
	default:
		f.fetcher.unstored.forget(&f.Hash)
	}
}

const tooLarge = "there was no room for it in the memory that -s allows"

// unstoredLog has the latest Unstored of about a thousand keys.
type unstoredLog struct {
	groups [256]struct {
		mu      sync.Mutex
		entries [4]*Unstored
	}
	size atomic.Int64
}

// swap replaces the key's entry, which may be nil. A new key takes the place of the
// oldest in its group.
func (l *unstoredLog) swap(key *cache.Key, replace func(old *Unstored) *Unstored) {
	g := &l.groups[binary.LittleEndian.Uint16(key[:])%uint16(len(l.groups))]
	g.mu.Lock()
	defer g.mu.Unlock()
	at := slices.IndexFunc(g.entries[:], func(u *Unstored) bool { return u != nil && u.key == *key })
	var old *Unstored
	if at >= 0 {
		old = g.entries[at]
	}
	next := replace(old)
	if next == old {
		return
	}
	if at < 0 {
		at = slices.Index(g.entries[:], nil)
	}
	if at < 0 {
		at = slices.Index(g.entries[:], slices.MinFunc(g.entries[:], func(a, b *Unstored) int { return a.Time.Compare(b.Time) }))
	}
	if dropped := g.entries[at]; dropped != nil {
		l.size.Add(-dropped.size())
	}
	if next != nil {
		l.size.Add(next.size())
	}
	g.entries[at] = next
}

func (l *unstoredLog) put(u *Unstored) { l.swap(&u.key, func(*Unstored) *Unstored { return u }) }

func (l *unstoredLog) forget(key *cache.Key) { l.swap(key, func(*Unstored) *Unstored { return nil }) }

// Unstored says why the last response for a key was not stored. It is nil if that was, or is forgotten.
func (fr *Fetcher) Unstored(key *cache.Key) (found *Unstored) {
	fr.unstored.swap(key, func(old *Unstored) *Unstored {
		found = old
		return old
	})
	return found
}

// UnstoredSize returns the memory that those accounts take.
func (fr *Fetcher) UnstoredSize() int64 { return fr.unstored.size.Load() }
