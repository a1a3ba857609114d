package disk

import (
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// logInterval is the least time between two messages on one kind of problem.
const logInterval = 10 * time.Second

// Stats holds the figures of a store.
type Stats struct {
	// Gauges.
	Limit          int64 // Config.Size
	Used           int64 // bytes in the directory
	CatalogueBytes int64 // the part of Used that is not bodies
	Files          int64 // body files
	Records        int64 // in the catalogue
	Loaded, ToLoad int64 // records of earlier runs: read so far, and in all
	Distrusted     bool  // the store has failed or is suspended, and would come back empty
	// Totals.
	Writes, WrittenBytes int64 // bodies
	Reads, ReadBytes     int64
	Syncs                int64 // commits of the catalogue
	ReclaimedFiles       int64 // body files given up for room
	Reclaimed            int64 // the live bodies in those
	Missing              int64 // bodies of earlier runs whose file was gone or cut short
	TooLarge             int64 // bodies that could never fit
	WriteErrors          int64 // of body files; a full disk included
	ReadErrors           int64
	ChecksumErrors       int64 // bodies and records
	CatalogueErrors      int64 // failed writes of the catalogue or the marker
}

type totals struct {
	loaded, syncs             atomic.Int64
	writes, writtenBytes      atomic.Int64
	reads, readBytes          atomic.Int64
	reclaimedFiles, reclaimed atomic.Int64
	missing, tooLarge         atomic.Int64
}

type problems struct{ write, read, checksum, catalogue problem }

// problem is a kind of error that the store outlives.
type problem struct {
	count atomic.Int64
	log   rate.Sometimes
}

func (p *problems) limitLogging() {
	for _, each := range []*problem{&p.write, &p.read, &p.checksum, &p.catalogue} {
		each.log.Interval = logInterval
	}
}

// logProblem counts an error, and logs it unless another of its kind just was.
func (s *Store) logProblem(p *problem, message string, err error) {
	count := p.count.Add(1)
	p.log.Do(func() { s.log.Warn(message, "error", err, "count", count) })
}

// Stats returns the current figures.
func (s *Store) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Stats{
		Limit:          s.Size(),
		Used:           s.bodyBytes + s.usage.file + fixedBytes,
		CatalogueBytes: s.usage.file + fixedBytes,
		Files:          int64(len(s.files)),
		Records:        s.records,
		Loaded:         s.totals.loaded.Load(),
		ToLoad:         s.toLoad,
		Distrusted:     s.failure != nil || s.unmarked.Load(),

		Writes:          s.totals.writes.Load(),
		WrittenBytes:    s.totals.writtenBytes.Load(),
		Reads:           s.totals.reads.Load(),
		ReadBytes:       s.totals.readBytes.Load(),
		Syncs:           s.totals.syncs.Load(),
		ReclaimedFiles:  s.totals.reclaimedFiles.Load(),
		Reclaimed:       s.totals.reclaimed.Load(),
		Missing:         s.totals.missing.Load(),
		TooLarge:        s.totals.tooLarge.Load(),
		WriteErrors:     s.problems.write.count.Load(),
		ReadErrors:      s.problems.read.count.Load(),
		ChecksumErrors:  s.problems.checksum.count.Load(),
		CatalogueErrors: s.problems.catalogue.count.Load(),
	}
}
