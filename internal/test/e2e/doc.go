// Package e2e tests the built programs from outside, as their users meet them.
//
// It runs cached and cacheadm as child processes, and surrounds them
// with scripted origins and clients. Those speak HTTP through net/http, not
// through our own parser, so that one mistake cannot cancel itself out.
// testdata/README.md describes the script language.
//
// Every socket is on loopback or in a temporary directory, and on a port that the
// kernel chose, so any number of tests can run side by side. Each script owns
// what it starts, and ends it when it ends.
package e2e
