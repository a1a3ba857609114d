//go:build !linux

package disk

import bolt "go.etcd.io/bbolt"

func readAhead(*bolt.Tx) {}

func unmapPages(*bolt.Tx) {}
