//go:build !linux

package server

import "time"

func sinceLastSend(int) time.Duration { return unknownIdle }

// socketStateOf knows nothing here, so progress shows only as reads and writes end.
func socketStateOf(int) socketState { return socketState{} }
