//go:build !linux

package server

import "time"

func sinceLastSend(int) time.Duration { return unknownIdle }
