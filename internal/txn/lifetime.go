package txn

import "cached/internal/observe/txlog"

// LogLifetime starts a TTL record with the fetch's current lifetime. The caller
// adds what is particular to its source and ends the record.
func (c *Context) LogLifetime(source string) txlog.Record {
	f := c.Fetch
	return c.Log.Record(txlog.TTL).Word(source).
		Fixed(f.TTL, 0).Fixed(f.Grace, 0).Fixed(f.Keep, 0).Fixed(Seconds(f.Born), 0)
}

// LifetimeChanged logs that VCL set beresp.ttl, grace, keep or uncacheable.
func (c *Context) LifetimeChanged() {
	c.LogLifetime("VCL").Word(c.Fetch.Cacheability()).End()
}

// Cacheability is the last word of a TTL record.
func (f *Fetch) Cacheability() string {
	if f.Uncacheable {
		return "uncacheable"
	}
	return "cacheable"
}
