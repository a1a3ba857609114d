package registry

import (
	"net"
	"testing"
	"time"

	"cached/internal/txn"
	"cached/internal/vcl"
)

func TestASwitchWaitsForTheFirstProbe(t *testing.T) {
	for name, switchTo := range map[string]func(*fixture) error{
		"use":   func(f *fixture) error { return f.use("next") },
		"label": func(f *fixture) error { return f.Label("site", "next") },
	} {
		t.Run(name, func(t *testing.T) {
			f := started(t)
			origin, err := net.Listen("tcp", "127.0.0.1:0")
			f.must(err)
			defer origin.Close()
			// The probe starts only when the switch warms the VCL.
			_, err = f.Load("next", "cold", func() (*vcl.Source, error) {
				return &vcl.Source{Name: "test", Text: `vcl 4.1; backend b { .host = "` + origin.Addr().String() + `"; .probe = { .timeout = 1h; } }`}, nil
			})
			f.must(err, f.SetState("next", "auto"))

			start, healthy := time.Now(), make(chan bool)
			go func() {
				if err := switchTo(f); err != nil {
					t.Error(err)
				}
				healthy <- f.Backends()[1].Healthy(new(txn.Context))
			}()
			probe, err := origin.Accept()
			f.must(err)
			defer probe.Close()
			f.List() // needs the lock that the switch must not hold
			_, err = probe.Write([]byte("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"))
			f.must(err)
			if !<-healthy && time.Since(start) < maxProbeWait {
				t.Error("the switch came before the probe")
			}
		})
	}
}
