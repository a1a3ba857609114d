package pressure_test

import (
	"encoding/hex"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	pageSize       = 20_000
	taggedPages    = 128_000
	stalledReaders = 10_000
	openHeads      = 20_000
	stalledPasses  = 3000
	slowFetches    = 3000
	filmSize       = 960 * mebibyte
	tagPurges      = 40_000
	unreadReplies  = 500

	taggers = 4
	purgers = 16 // so that they share their waits for the disk
)

var (
	filler = strings.Repeat("x", 250_000)
	// noise packs to about half its size.
	noise = func() string {
		raw := make([]byte, 50_000)
		_, _ = rand.NewChaCha8([32]byte{}).Read(raw)
		return hex.EncodeToString(raw)
	}()
)

func (s *site) serve(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "max-age=3600")
	write := func(text string, times int) {
		for range times {
			if _, err := io.WriteString(w, text); err != nil {
				return
			}
		}
	}
	switch strings.TrimRight(r.URL.Path, "0123456789") {
	case "/tagged":
		var tags []byte
		for range 300 {
			tags = strconv.AppendInt(append(tags, ",cat_p_"...), rand.Int64N(1e6), 10)
		}
		w.Header().Set("X-Magento-Tags", string(tags))
		write(filler[:1000], 1)
	case "/image":
		w.Header().Set("Content-Length", strconv.Itoa(len(filler)))
		write(filler, 1)
	case "/download":
		write(filler[:32<<10], 64)
	case "/slow":
		write(noise, 1)
		_ = http.NewResponseController(w).Flush()
		<-s.peak.Done()
		write(noise, 1)
	case "/film":
		write(filler[:64<<10], 1)
		_ = http.NewResponseController(w).Flush()
		<-s.filmHasViewers
		write(filler[:64<<10], filmSize/(64<<10)-1)
	case "/esi":
		write(`<p><esi:include src="/menu"/></p>`+filler[:pageSize], 1)
	default:
		write(filler[:pageSize], 1)
	}
}

func request(path string) func(int) string {
	return func(i int) string { return fmt.Sprintf("GET %s%d HTTP/1.1\r\nHost: shop.test\r\n\r\n", path, i) }
}

// A load returns once it is at its height. What goes on after that joins ending.
type load func(s *site, ending *sync.WaitGroup)

// repeat shares n steps among workers, each of which reports to warmUp at nine tenths.
func (s *site) repeat(n, workers int, newWorker func() (step func(i int))) {
	var running sync.WaitGroup
	defer running.Wait()
	for first := range workers {
		running.Go(func() {
			warm := sync.OnceFunc(s.warmUp.Done)
			defer warm()
			for i, step := first, newWorker(); i < n && !s.t.Failed(); i += workers {
				step(i)
				if i > n*9/10 {
					warm()
				}
			}
		})
	}
}

// These get a head start, because they are much slower beside the others.
var longLoads = map[string]load{
	"tags": func(s *site, _ *sync.WaitGroup) {
		s.repeat(taggedPages, taggers, func() func(int) {
			return func(i int) { s.get(fmt.Sprint("/tagged", i)) }
		})
	},
	"outbox": func(s *site, _ *sync.WaitGroup) {
		s.repeat(tagPurges, purgers, func() func(int) {
			admin, err := s.DialAdmin(s.t.Context())
			if err != nil {
				s.t.Error(err)
				return nil
			}
			s.t.Cleanup(func() { admin.Close() })
			return func(i int) {
				words := []string{"tag.purge"}
				for j := range 100 {
					words = append(words, fmt.Sprintf("product_%d_%060d", i, j))
				}
				if _, err := admin.Run(s.t.Context(), words...); err != nil {
					s.t.Error(err)
				}
			}
		})
	},
}

var loads = map[string]load{
	"readers": func(s *site, _ *sync.WaitGroup) { s.stallMany(stalledReaders, s.spare, request("/image")) },
	"passes":  func(s *site, _ *sync.WaitGroup) { s.stallMany(stalledPasses, stalledPasses, request("/download")) },
	"heads": func(s *site, _ *sync.WaitGroup) {
		head := "GET / HTTP/1.1\r\nHost: shop.test\r\n" + strings.Repeat("X-Padding: "+filler[:7000]+"\r\n", 35)
		s.stallMany(openHeads, 1000, func(int) string { return head })
	},
	"compressors": func(s *site, ending *sync.WaitGroup) {
		for i := range slowFetches {
			body := s.open(fmt.Sprint("/slow", i))
			ending.Go(func() { s.expectLength(body, 2*int64(len(noise))) })
		}
	},
	"film": func(s *site, _ *sync.WaitGroup) {
		faster, slower := s.open("/film"), s.open("/film")
		close(s.filmHasViewers)
		var viewers sync.WaitGroup
		defer viewers.Wait()
		viewers.Go(func() { s.expectLength(faster, filmSize) })
		time.Sleep(3 * time.Second) // This pause is the load.
		s.expectLength(slower, filmSize)
	},
	"replies": func(s *site, _ *sync.WaitGroup) {
		s.get("/never-again") // It keeps the bans listed.
		for i := range 1000 {
			s.run("ban", "req.http.X-Visitor", "==", fmt.Sprintf("%04000d", i))
		}
		for range unreadReplies {
			s.stall(s.AdminAddress, "ban.list\n")
		}
	},
}

// open returns a body once its head has arrived.
func (s *site) open(path string) io.ReadCloser {
	response, err := s.client.Get("http://" + s.Address + path)
	if err != nil {
		s.t.Error(err)
		return http.NoBody
	}
	return response.Body
}

func (s *site) expectLength(body io.ReadCloser, want int64) {
	defer body.Close()
	if n, err := io.Copy(io.Discard, body); n != want || err != nil {
		s.t.Errorf("%d of %d bytes arrived: %v", n, want, err)
	}
}
