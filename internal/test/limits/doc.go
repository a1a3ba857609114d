// Package limits holds no code, only the tests that keep docs/limits.md true.
//
// The table on that page drives them: each row has a probe, which is given the
// row's value and must meet the row's status and text. Other tests hold that
// below the limits cost grows in proportion to size.
//
// They run the real binary, built without the race detector, and judge it by its
// peak resident memory and CPU time, never by the time on the wall. Linux is
// the only system that tells both of another process.
package limits
