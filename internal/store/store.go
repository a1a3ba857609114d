// Package store is the disk tier.
package store

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"time"
)

// MinSize is the least Config.Size.
const MinSize = 4 << 20

// FS is the file system.
type FS interface{}

// Config holds the settings of a store.
type Config struct {
	Dir    string
	Size   int64
	Logger *slog.Logger
	FS     FS
}

// Stats holds the figures of a store.
type Stats struct {
	// Gauges.
	Limit          int64 // Config.Size
	Used           int64 // bytes in the directory
	CatalogueBytes int64 // the part of Used that is not bodies
	Files          int64 // body files
	Records        int64 // in the catalogue
	Loaded, ToLoad int64 // records of earlier runs: read so far, and in all
	Distrusted     bool  // the store has failed, and will come back empty
	// Totals.
	Writes, WrittenBytes int64 // bodies
	Reads, ReadBytes     int64
	Syncs                int64 // commits of the catalogue
	ReclaimedFiles       int64 // body files given up for room
	Reclaimed            int64 // the live bodies in those
	TooLarge             int64 // bodies that could never fit
	WriteErrors          int64 // of body files; a full disk included
	ReadErrors           int64
	ChecksumErrors       int64 // bodies and records
	CatalogueErrors      int64 // failed commits
}

// Store is a directory in use.
type Store struct{}

func Open(Config) (*Store, error) { return nil, errors.New("the disk tier is not available") }

func (*Store) Close() error                                          { return nil }
func (*Store) Stats() Stats                                          { return Stats{} }
func (*Store) Reset() string                                         { return "" }
func (*Store) LedgerLost() bool                                      { return false }
func (*Store) Append([][]byte, func(uint64, []byte)) (uint64, error) { return 0, nil }
func (*Store) Read(uint64, [][]byte) error                           { return nil }
func (*Store) Put(uint64, []byte)                                    {}
func (*Store) Patch(uint64, []byte)                                  {}
func (*Store) Delete(uint64)                                         {}
func (*Store) Record(uint64, []byte)                                 {}
func (*Store) Trim(uint64)                                           {}
func (*Store) Sync() error                                           { return nil }
func (*Store) Journal() (iter.Seq2[uint64, []byte], uint64)          { return nil, 0 }
func (*Store) Records(context.Context, func(uint64, []byte)) error   { return nil }
func (*Store) Horizon() time.Time                                    { return time.Time{} }
func (*Store) Save(string, []byte)                                   {}
func (*Store) Remove(string)                                         {}
func (*Store) Saved() iter.Seq2[string, []byte]                      { return nil }
