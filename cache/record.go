package cache

import (
	"encoding/binary"
	"unsafe"

	"cached/ban"
)

// A catalogue record is all of an object but its body. It starts with the
// lifetime, the only part that changes. docs/storage-format.md has the layout.

func appendLifetime(dst []byte, e *core) []byte {
	dst = appendInt(appendInt(appendInt(dst, e.ttl.Load()), e.grace.Load()), e.keep.Load())
	return appendFlag(dst, e.is(softened))
}

// appendRecord describes o, which has been checked against the journal's entries up to through.
func appendRecord(dst []byte, o *Object, through uint64) []byte {
	b := o.chunked.Load()
	dst = append(appendLifetime(dst, o.core), o.key[:]...)
	for _, n := range [...]int64{int64(through), o.origin.Load(), o.lastHit.Load(), b.length} {
		dst = appendInt(dst, n)
	}
	dst = binary.LittleEndian.AppendUint32(dst, o.xid)
	dst = append(binary.LittleEndian.AppendUint16(dst, o.status), o.flags)
	for _, fact := range [...]bool{o.hashed&ban.URL != 0, o.hashed&ban.Host != 0, o.is(hasHost), o.is(personal)} {
		dst = appendFlag(dst, fact)
	}
	return append(appendItem(appendItem(dst, o.store.name), b.extra), o.head...)
}

// parseRecord fills in a blank object, but for its body and its store, and reports whether the record
// makes sense. The head, the extra bytes and the name of the store point into the record.
func (o *Object) parseRecord(record []byte) (through uint64, store string, ok bool) {
	d := decoder{rest: unsafe.String(unsafe.SliceData(record), len(record))}
	b := new(chunkedBody)
	o.ttl.Store(d.int())
	o.grace.Store(d.int())
	o.keep.Store(d.int())
	facts := tiered | inherited | flagged(&d, softened)
	copy(o.key[:], d.bytes(len(o.key)))
	through = d.uint(8)
	o.origin.Store(d.int())
	o.lastHit.Store(d.int())
	b.length = d.int()
	o.xid, o.status, o.flags = uint32(d.uint(4)), uint16(d.uint(2)), d.byte()

	// Which bans it survived on the strength of its URL or host is not recorded.
	facts |= flagged(&d, reliedOnURL) | flagged(&d, reliedOnHost) | flagged(&d, hasHost) | flagged(&d, personal)
	o.set(facts)
	if o.is(reliedOnURL) {
		o.hashed |= ban.URL
	}
	if o.is(reliedOnHost) {
		o.hashed |= ban.Host
	}
	store = d.item()
	if extra := d.item(); extra != "" {
		b.extra = unsafe.Slice(unsafe.StringData(extra), len(extra))
	}
	o.chunked.Store(b)
	ok = !d.short && b.length >= 0 && o.setHead(d.rest)
	return through, store, ok
}

// flagged reads a flag, and returns s if it is set.
func flagged(d *decoder, s state) state {
	if d.byte() == 0 {
		return 0
	}
	return s
}

// setHead takes a packed head, unless reading it would overrun.
func (o *Object) setHead(head string) bool {
	if !o.findFields(head) {
		return false
	}
	o.head = packed(head)
	if o.is(personal) && o.selector() != "" {
		o.setSelector(o.selector().withDigests(&o.key))
	}
	return true
}

// findFields sets fieldsAt for a packed head, and reports whether that is whole.
func (o *Object) findFields(head string) bool {
	d := decoder{rest: head}
	vary := decoder{rest: d.item()}
	for range hostItem {
		d.item()
	}
	o.fieldsAt = uint32(len(head) - len(d.rest))
	for d.rest != "" {
		_, _ = d.item(), d.item()
	}
	for vary.rest != "" {
		_, lines := vary.item(), decoder{rest: vary.item()}
		lines.items()
		if lines.short {
			return false
		}
	}
	return !d.short && !vary.short
}

// setSelector is for an object that nothing else can see yet.
func (o *Object) setSelector(s selector) {
	_, rest := o.head.cut()
	head := packed(appendItem(nil, string(s))) + rest
	o.fieldsAt = uint32(int(o.fieldsAt) + len(head) - len(o.head))
	o.head = head
}

// parse returns what a record describes, or nil if it makes no sense. The object points into the record.
func (t *tiering) parse(record []byte) *Object {
	o := newObject(false)
	if _, _, ok := t.parseInto(o, record); !ok {
		return nil
	}
	return o
}

// parseInto is parseRecord for a cache that may tell schemes apart, unlike the run that
// wrote the record. Without a scheme, a redirect to HTTPS would be served over HTTPS.
func (t *tiering) parseInto(o *Object, record []byte) (through uint64, store string, ok bool) {
	through, store, ok = o.parseRecord(record)
	o.hash = t.cache.hashOf(&o.key)
	schemeOf := t.cache.config.Load().SchemeOf
	if !ok || schemeOf == nil {
		return through, store, ok
	}
	if _, named := o.selector().lines(SchemeField); !named {
		lines := appendItem(nil, schemeOf(o.flags))
		o.setSelector(o.selector() + selector(appendItem(appendItem(nil, SchemeField), lines)))
	}
	return through, store, true
}
