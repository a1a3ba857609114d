//go:build !linux

package disk

type mapping struct{}

func (*mapping) cached(int, int64, int64) []byte { return nil }

func (*mapping) part(int64, int64) []byte { return nil }

func (*mapping) close() {}
