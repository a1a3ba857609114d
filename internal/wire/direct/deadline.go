package direct

import "time"

// Deadline saves most calls to SetReadDeadline and SetWriteDeadline, each
// of which moves a runtime timer. It lets a timeout run up to 1/64 over.
type Deadline struct {
	armed time.Time
}

// Renew returns the deadline to set, or false if the armed one will do. A
// timeout of zero or less is none.
func (d *Deadline) Renew(now time.Time, timeout time.Duration) (time.Time, bool) {
	if timeout <= 0 {
		changed := !d.armed.IsZero()
		d.armed = time.Time{}
		return d.armed, changed
	}
	slack := timeout / 64
	if !d.armed.IsZero() {
		if left := d.armed.Sub(now); left >= timeout && left <= timeout+slack {
			return d.armed, false
		}
	}
	d.armed = now.Add(timeout + slack)
	return d.armed, true
}
