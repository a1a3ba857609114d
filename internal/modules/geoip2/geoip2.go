// Package geoip2 is the VCL module that looks addresses up in a MaxMind database, with the
// interface of libvmod-geoip2.
//
// The file is mapped and not read, so its pages are the system's to reclaim, and a reload does
// not hold it twice. The price is that someone may shorten it under us. That costs the lookups,
// and not the process.
package geoip2

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime/debug"
	"strings"
	"sync"

	"github.com/oschwald/maxminddb-golang/v2"

	"cached/vmod"
)

const (
	// readerSize is the most that the library's cache of short strings holds.
	readerSize = 1 << 20
	// maxDepth bounds the steps of a path.
	maxDepth = 16
)

// database is an object of the class geoip2.
type database struct {
	reader  *maxminddb.Reader
	queries sync.Pool
}

// Module declares the module.
func Module() *vmod.Module {
	return &vmod.Module{Name: "geoip2", Classes: []vmod.Class{vmod.NewClass[database](
		vmod.Func1("geoip2", vmod.Object[database](), vmod.Text.Param("filename"), open),
		vmod.Func4("lookup", vmod.String, vmod.Self[database](), vmod.Text.Param("path"), vmod.IP.Param("ip"), vmod.Bool.Param("json").Default(false), lookup),
	)}}
}

func open(ctx vmod.Context, filename string) *database {
	db := &database{queries: sync.Pool{New: func() any { return new(query) }}}
	info, err := os.Stat(filename)
	if err == nil && !info.Mode().IsRegular() {
		err = errors.New("it is not a regular file")
	}
	if err == nil {
		err = ctx.Loading().Reserve(min(readerSize, 128<<10+2*info.Size()))
	}
	if err == nil {
		err = survive(func() (err error) {
			db.reader, err = maxminddb.Open(filename)
			return err
		})
	}
	if err != nil {
		ctx.Fail("geoip2.geoip2(): cannot use %s: %v", filename, err)
		return nil
	}
	ctx.Loading().Attach(vmod.Hooks{Close: func() { _ = db.reader.Close() }}) // Nothing was written.
	return db
}

// survive turns a fault on the mapped file into an error.
func survive(read func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the file has changed since it was opened, so reload the VCL: %v", cause)
		}
	}()
	return read()
}

func lookup(ctx vmod.Context, db *database, path string, ip netip.AddrPort, json bool) vmod.Str {
	if path == "" || strings.Count(path, "/") >= maxDepth {
		ctx.WriteLog(vmod.TagError, "geoip2.lookup: the path is empty or too long")
		return vmod.Str{}
	}
	q := db.queries.Get().(*query)
	defer db.queries.Put(q)
	defer func() { *q = query{} }()
	*q = query{path: path, json: json, out: ctx.Buffer()}
	err := survive(func() error { return db.reader.Lookup(ip.Addr().Unmap().WithZone("")).Decode(q) })
	switch {
	case err != nil:
		ctx.WriteLog(vmod.TagError, "geoip2.lookup: "+err.Error())
	case q.found:
		return vmod.Set(ctx.Text(q.out))
	}
	return vmod.Str{}
}
