package txn

import (
	"strings"

	"cached/cache"
	"cached/internal/base/arena"
	"cached/internal/observe/txlog"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

// Message is req, resp, bereq or beresp. Changes made through its methods
// appear in the transaction log.
type Message struct {
	http1.Head
	log    *txlog.Buffer
	family txlog.Family
}

// Start empties the message and says where its changes are logged.
func (m *Message) Start(log *txlog.Buffer, family txlog.Family) {
	m.Reset()
	m.log, m.family = log, family
}

// Restore makes the message equal to head, without logging.
func (m *Message) Restore(head *http1.Head) { copyHead(&m.Head, head) }

// Save copies the message into head, for a later Restore.
func (m *Message) Save(head *http1.Head) { copyHead(head, &m.Head) }

// copyHead reuses the room of dst's header list.
func copyHead(dst, src *http1.Head) {
	room := dst.Header[:0]
	*dst = *src
	dst.Header = room
	dst.Header = append(dst.Header, src.Header...)
}

// LogAll logs the whole message as it stands.
func (m *Message) LogAll() {
	if m.Status == 0 {
		m.log.Text(m.family.Method(), m.Method)
		m.log.Text(m.family.URL(), m.URL)
		m.log.Text(m.family.Protocol(), m.Proto)
	} else {
		m.log.Text(m.family.Protocol(), m.Proto)
		m.log.Int(m.family.Status(), int64(m.Status%1000))
		m.log.Text(m.family.Reason(), m.Reason)
	}
	for _, f := range m.Header {
		m.log.Header(m.family.Header(), f.Name, f.Value)
	}
}

// SetMethod changes the request method.
func (m *Message) SetMethod(method string) {
	m.Method = method
	m.log.Text(m.family.Method(), method)
}

// SetURL changes the request target.
func (m *Message) SetURL(url string) {
	m.URL = url
	m.log.Text(m.family.URL(), url)
}

// SetProto changes the protocol version.
func (m *Message) SetProto(proto string) {
	m.Proto = proto
	m.log.Text(m.family.Protocol(), proto)
}

// SetStatus changes the status and, with it, the reason. Thousands are for
// VCL's own use and are not sent.
func (m *Message) SetStatus(status int) {
	m.SetStatusLine(status, http1.StatusText(status%1000))
}

// SetStatusLine changes the status and the reason.
func (m *Message) SetStatusLine(status int, reason string) {
	m.Status = status
	m.log.Int(m.family.Status(), int64(status%1000))
	m.SetReason(reason)
}

// SetReason changes the reason phrase.
func (m *Message) SetReason(reason string) {
	m.Reason = reason
	m.log.Text(m.family.Reason(), reason)
}

// AddHeader appends a line.
func (m *Message) AddHeader(name, value string) {
	m.Header.Add(name, value)
	m.log.Header(m.family.Header(), name, value)
}

// SetHeader replaces every line with that name by one at the end.
func (m *Message) SetHeader(name, value string) {
	m.UnsetHeader(name)
	m.AddHeader(name, value)
}

// AppendHeader adds an element to a list, which ends up on one line.
func (m *Message) AppendHeader(a *arena.Arena, name, element string) {
	if !m.Header.Has(name) {
		m.AddHeader(name, element)
		return
	}
	m.Collect(a, name, ", ")
	m.SetHeader(name, a.Concat(m.Header.Value(name), ", ", element))
}

// ForceHeader is SetHeader, but leaves a line alone that has the value already.
func (m *Message) ForceHeader(name, value string) {
	switch i := m.Header.Index(name); {
	case i < 0:
		m.AddHeader(name, value)
	case m.Header[i].Value != value || m.Header[i+1:].Has(name):
		m.SetHeader(name, value)
	}
}

// UnsetHeader removes every line with that name.
func (m *Message) UnsetHeader(name string) {
	kept := m.Header.Index(name)
	if kept < 0 {
		return
	}
	// slices.DeleteFunc here costs a hit through a shop's VCL 3% more.
	for _, f := range m.Header[kept:] {
		if header.EqualFold(f.Name, name) {
			m.log.Header(m.family.Unset(), f.Name, f.Value)
		} else {
			m.Header[kept] = f
			kept++
		}
	}
	clear(m.Header[kept:])
	m.Header = m.Header[:kept]
}

// Collect joins the lines with that name into the first of them.
func (m *Message) Collect(a *arena.Arena, name, separator string) {
	if m.Header.Count(name) < 2 {
		return
	}
	joined, first := a.Begin(), -1
	kept := m.Header[:0]
	for _, f := range m.Header {
		switch {
		case !header.EqualFold(f.Name, name):
			kept = append(kept, f)
			continue
		case first < 0:
			first = len(kept)
			kept = append(kept, f)
		default:
			joined = append(joined, separator...)
		}
		m.log.Header(m.family.Unset(), f.Name, f.Value)
		joined = append(joined, f.Value...)
	}
	m.Header = kept
	kept[first].Value = a.End(joined)
	m.log.Header(m.family.Header(), kept[first].Name, kept[first].Value)
}

// WeakenETag records that the body is no longer the origin's byte for byte.
func (m *Message) WeakenETag(a *arena.Arena) {
	if etag, ok := m.Header.Get("ETag"); ok && !strings.HasPrefix(etag, "W/") {
		m.SetHeader("ETag", a.Concat("W/", etag))
	}
}

// RequestView shows req or bereq to the cache and its bans.
type RequestView struct {
	Message *Message
	// These are the values of [cache.SchemeField] and [cache.SliceField], or empty if there is none.
	Scheme, Slice string
}

// URL implements ban.Request.
func (v *RequestView) URL() string { return v.Message.URL }

// Header implements ban.Request.
func (v *RequestView) Header(name string, n int) (string, bool) {
	switch name {
	case cache.SchemeField:
		return v.Scheme, n == 0 && v.Scheme != ""
	case cache.SliceField:
		return v.Slice, n == 0 && v.Slice != ""
	}
	return v.Message.Header.Line(name, n)
}
