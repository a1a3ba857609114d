//go:build !linux

package disk

import "sync/atomic"

type mapping struct{ total *atomic.Int32 }

func (*mapping) cached(int, int64, int64) []byte { return nil }

func (*mapping) part(int64, int64) []byte { return nil }

func (*mapping) close() {}
