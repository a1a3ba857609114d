package main

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// http2 measures hits as browsers ask for them.
func (b *bench) http2() {
	table("HTTP/2 over TLS: CPU each, requests a second", "Work", "Streams on each connection", "cached", "nginx", "Our CPU over nginx's")
	servers := b.startAll([]product{cached, nginx}, setup{tls: true})
	defer stop(servers...)
	for _, work := range []struct {
		name string
		size int
	}{{"1 KiB hit", 1024}, {"30 kB hit", 30_000}} {
		url := objectURL("plain", work.size, 0)
		for _, streams := range []int{1, 10} {
			rounds := make([][]round, len(servers))
			for _, s := range servers {
				s.h2load(url, 1, "-n", strconv.Itoa(connections))
			}
			for range b.rounds {
				for i, s := range servers {
					b.onlyHits(func() {
						rounds[i] = append(rounds[i], s.h2load(url, streams, "-D", fmt.Sprint(b.duration.Milliseconds(), "ms")))
					})
				}
			}
			ours, theirs := medianRound(rounds[0]), medianRound(rounds[1])
			row(work.name, strconv.Itoa(streams), duration(ours.cpu)+", "+figure(ours.perSecond),
				duration(theirs.cpu)+", "+figure(theirs.perSecond), times(ours.cpu, theirs.cpu))
		}
	}
}

// h2load runs for as long as extent says. It holds both servers to the cipher that browsers prefer.
func (s *server) h2load(url string, streams int, extent ...string) round {
	args := append([]string{"-c", strconv.Itoa(connections), "-m", strconv.Itoa(streams), "--tls13-ciphers=TLS_AES_128_GCM_SHA256"}, extent...)
	for _, field := range append([]string{":authority: " + siteHost}, browserHeaders...) {
		args = append(args, "-H", field)
	}
	var out []byte
	var err error
	var took time.Duration
	used := s.cpuOf(func() {
		took = timed(func() {
			out, err = exec.Command("h2load", append(args, "https://"+s.tlsAddress+url)...).CombinedOutput()
		})
	})
	_, result, _ := strings.Cut(string(out), "\nrequests: ")
	var total, started, done, succeeded, failed float64
	_, scanErr := fmt.Sscanf(result, "%f total, %f started, %f done, %f succeeded, %f failed", &total, &started, &done, &succeeded, &failed)
	if err != nil || scanErr != nil || failed > 0 || succeeded == 0 || !strings.Contains(string(out), "Application protocol: h2") {
		fail(errors.Join(fmt.Errorf("h2load on %s did not go well:\n%s", s.product, out), err))
	}
	return round{requests: succeeded, perSecond: succeeded / took.Seconds(), cpu: used / time.Duration(succeeded)}
}

// makeCertificate returns the paths of a new certificate and its key.
func (s *server) makeCertificate() (certificate, key string) {
	certificate, key = filepath.Join(s.dir, "cert.pem"), filepath.Join(s.dir, "key.pem")
	out, err := exec.Command("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
		"-subj", "/CN="+siteHost, "-out", certificate, "-keyout", key).CombinedOutput()
	if err != nil {
		fail(fmt.Errorf("making a certificate: %w: %s", err, out))
	}
	return certificate, key
}
