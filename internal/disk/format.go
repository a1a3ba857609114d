package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/bits"
	"strconv"
	"strings"
)

// formatVersion is that of the format which this package writes. It reads every earlier one.
const formatVersion = 2

const (
	formatName    = "format"
	markerName    = "trusted"
	outdatedName  = "outdated"
	catalogueName = "catalogue"
	bodiesSuffix  = ".bodies"

	formatPrefix = "cached store "
)

// Integers are little-endian, except in keys, which must sort.
var le = binary.LittleEndian

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

var errChecksum = errors.New("the checksum does not match")

func formatText(version int) string { return fmt.Sprintln(formatPrefix + strconv.Itoa(version)) }

// checkFormat accepts only the content of the format file of a version that can be read.
func checkFormat(text string) error {
	line, _, _ := strings.Cut(strings.TrimPrefix(text, formatPrefix), "\n")
	switch v, err := strconv.Atoi(line); {
	case err != nil || v < 1 || !strings.HasPrefix(text, formatPrefix):
	case v > formatVersion:
		return fmt.Errorf("it has format version %d, and this release reads only up to version %d", v, formatVersion)
	case text == formatText(v):
		return nil
	}
	return fmt.Errorf("its file %q does not name a format version", formatName)
}

// tornFormat reports whether a crash could have left text in a new format file.
func tornFormat(text string) bool {
	whole := formatText(formatVersion)
	return text != whole && len(text) <= len(whole) && strings.HasPrefix(whole, strings.TrimRight(text, "\x00"))
}

// A location is the number of a body file, followed by that of a slot in it.
const slotBits = 16

func locationOf(file uint64, slot int) uint64 { return file<<slotBits | uint64(slot) }

func splitLocation(location uint64) (file uint64, slot int) {
	return location >> slotBits, int(location & (1<<slotBits - 1))
}

func bodiesName(file uint64) string { return fmt.Sprintf("%012x%s", file, bodiesSuffix) }

func parseBodiesName(name string) (file uint64, ok bool) {
	file, err := strconv.ParseUint(strings.TrimSuffix(name, bodiesSuffix), 16, 64-slotBits)
	return file, err == nil && name == bodiesName(file)
}

func numberKey(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func parseNumberKey(key []byte) (n uint64, ok bool) {
	if len(key) != 8 {
		return 0, false
	}
	return binary.BigEndian.Uint64(key), true
}

// A kind names a sort of value. It goes into the value's checksum, as the key
// does, so that a value is valid only where it was put.
type kind []byte

const sealSize = 4

func (k kind) checksum(key, payload []byte) uint32 {
	sum := crc32.Update(crc32.Checksum(k, castagnoli), castagnoli, key)
	return crc32.Update(sum, castagnoli, payload)
}

// seal returns payload behind its checksum.
func (k kind) seal(key, payload []byte) []byte {
	value := make([]byte, 0, sealSize+len(payload))
	return append(le.AppendUint32(value, k.checksum(key, payload)), payload...)
}

func (k kind) unseal(key, value []byte) (payload []byte, ok bool) {
	if len(value) < sealSize || le.Uint32(value) != k.checksum(key, value[sealSize:]) {
		return nil, false
	}
	return value[sealSize:], true
}

// A digest stands for a set of sealed values, and shows when one is missing, out
// of date, or present although it was deleted.
type digest uint64

func digestOf(value []byte) digest {
	if len(value) < sealSize {
		return 0
	}
	return 1<<32 + digest(le.Uint32(value))
}

// header holds the catalogue's single values. Times are in Unix nanoseconds.
type header struct {
	Commit    uint64 // the ID of the transaction that wrote it
	Ceiling   uint64 // above the number of every body file so far
	LastEntry uint64 // the highest number that the journal ever had
	Seen      int64  // the highest reading of the clock
	Horizon   int64  // of the runs before the one that wrote it

	Files, Journal, Ledger digest

	Closed     bool // the run ended with this commit
	LedgerLost bool // and nothing was saved since
}

// witness is the part of the marker that follows the catalogue.
type witness struct {
	Commit uint64 // the catalogue is at least this recent
	Seen   int64
}

func encode[T header | witness](k kind, v T) []byte {
	payload, err := binary.Append(nil, le, v)
	if err != nil {
		panic(err) // both types have a fixed size
	}
	return k.seal(nil, payload)
}

func decode[T header | witness](k kind, value []byte) (v T, err error) {
	payload, ok := k.unseal(nil, value)
	if !ok || len(payload) != binary.Size(v) {
		return v, fmt.Errorf("%s: %w", k, errChecksum)
	}
	_, err = binary.Decode(payload, le, &v)
	return v, err
}

// fileEntry is what the catalogue knows of a body file.
type fileEntry struct {
	patches digest
	live    bitmap // the slots whose records count
}

func (e *fileEntry) encode() []byte {
	return append(le.AppendUint64(nil, uint64(e.patches)), e.live...)
}

func parseFileEntry(payload []byte) (*fileEntry, error) {
	if len(payload) < 8 || len(payload) > 8+1<<slotBits/8 {
		return nil, fmt.Errorf("the entry of a body file has %d bytes", len(payload))
	}
	return &fileEntry{digest(le.Uint64(payload)), append(bitmap(nil), payload[8:]...)}, nil
}

// bitmap is a set of slots.
type bitmap []byte

func (b bitmap) has(slot int) bool { return slot/8 < len(b) && b[slot/8]&(1<<(slot%8)) != 0 }

func (b *bitmap) add(slot int) {
	for len(*b) <= slot/8 {
		*b = append(*b, 0)
	}
	(*b)[slot/8] |= 1 << (slot % 8)
}

func (b bitmap) remove(slot int) {
	if b.has(slot) {
		b[slot/8] &^= 1 << (slot % 8)
	}
}

// span returns a number above every slot in the set.
func (b bitmap) span() int { return len(b) * 8 }

func (b bitmap) count() (n int) {
	for _, x := range b {
		n += bits.OnesCount8(x)
	}
	return n
}
