//go:build !linux

package disk

import (
	"os"

	bolt "go.etcd.io/bbolt"
)

func readAhead(*bolt.Tx) {}

func unmapPages(*bolt.Tx) {}

func preallocate(*os.File, int64) {}

func readExactly(int) {}

func prefetch(int, int64, int64) {}

func readCached(int, []byte, int64) bool { return false }
