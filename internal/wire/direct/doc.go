// Package direct reads and writes sockets with less overhead than package net, where
// the system allows. One goroutine may read while another writes.
package direct
