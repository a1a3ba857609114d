// Package ban holds ban expressions, the list of bans in force, and the index
// that checks an object against all of them at once.
//
// # Marks
//
// Bans are numbered as they are added. Each object holds a mark: a counted
// reference to the newest ban it has been checked through. An object whose mark
// is the head of the list needs no check. A fetch under way holds a [Pin], a
// mark that also keeps every newer ban from being completed or superseded.
//
// # The index
//
// Each ban is filed under its most selective condition. The index only
// nominates: every candidate is verified against its whole expression, so a
// false candidate costs time and nothing else. It must never leave out a ban
// that matches; the tests hold it equal to a linear walk of the list.
//
// # Memory and locks
//
// The owner of a list watches [Stats].Memory, and bounds it with [List.Collapse].
//
// An [Expr] copies its input and never changes. The package keeps no reference
// to an [Object] or a [Request]. A [List] is safe for concurrent use. Its lock
// is striped, so that checks on different cores share no cache line, and is
// never held while a regular expression runs. The lock of the pins comes after it.
package ban
