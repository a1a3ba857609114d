package txn

import (
	"bytes"
	"strconv"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/wire/header"
	"cached/vmod"
)

// Request is the client side of a transaction: req.*, resp.* and obj.*.
type Request struct {
	Message
	Settings

	XID       uint32
	Time      time.Time
	Transport string // "HTTP/1", "HTTP/2" or "ESI_INCLUDE"
	Restarts  int
	ESILevel  int
	// Top is the request that the client sent: this one, unless it is an ESI include.
	Top      *Request
	Timeouts *SessionTimeouts
	// LateContinue delays "100 Continue" until the body is needed.
	LateContinue bool
	// BodyFilters is req.filters, which cannot change once BodyFiltersFixed.
	BodyFilters      string
	BodyFiltersFixed bool

	Hash cache.Key
	// HashInput collects what hash_data() was given.
	HashInput []byte

	IsHitMiss, IsHitPass bool

	// Object is set in vcl_hit and vcl_deliver. Its lifetime is read against Time.
	Object *cache.Object
	Hits   int64
	// Uncacheable is obj.uncacheable, CanESI obj.can_esi and Streaming resp.is_streaming.
	Uncacheable, CanESI, Streaming bool

	Resp     Message
	RespTime time.Time
	Filters  Filters
}

// Settings are the variables of a request that survive a restart and a rollback.
// A switch of VCL resets them.
type Settings struct {
	Backend vmod.Director
	Store   *cache.Store
	// TTL and Grace limit what the request accepts. Negative means no limit.
	TTL, Grace float64
	// Identity is client.identity if HasIdentity; otherwise that is the client's address.
	Identity    string
	HasIdentity bool
	DisableESI  bool

	HashAlwaysMiss, HashIgnoreBusy, HashIgnoreVary bool
}

// Filters is resp.filters or beresp.filters. Until VCL sets it, Host.Filters
// has the value.
type Filters struct {
	Names string
	IsSet bool
}

// HashData adds a value to the cache key. A zero byte ends it, as in Varnish, so
// that req.hash and the shard director's choices are the same in both.
func (r *Request) HashData(value string) {
	r.HashInput = append(append(r.HashInput, value...), 0)
}

// HashedParts reports whether the URL and the host went into the key as they are
// now, which vcl_hash may have changed since it hashed them. A missing Host
// counts as hashed, or one such request would keep every ban on hosts from draining.
func (r *Request) HashedParts() (url, host bool) {
	hostValue, hasHost := r.Header.Get("Host")
	host = !hasHost
	for rest := r.HashInput; len(rest) > 0; {
		var value []byte
		value, rest, _ = bytes.Cut(rest, []byte{0})
		url = url || string(value) == r.URL
		host = host || string(value) == hostValue
	}
	return url, host
}

// CanGzip reports whether the client accepts a gzip body.
func (r *Request) CanGzip() bool {
	for element := range r.Header.Elements("Accept-Encoding") {
		coding, weight, _ := strings.Cut(element, ";")
		coding = header.Trim(coding)
		if !header.EqualFold(coding, "gzip") && !header.EqualFold(coding, "x-gzip") {
			continue
		}
		name, value, _ := strings.Cut(weight, "=")
		if !header.EqualFold(header.Trim(name), "q") {
			return true
		}
		if q, err := strconv.ParseFloat(header.Trim(value), 64); err == nil && q > 0 {
			return true
		}
	}
	return false
}
