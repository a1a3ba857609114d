package arena

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestStringsLiveUntilReset(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var a Arena
	for range 20 {
		var got, want []string
		for i := range 100 {
			text := strings.Repeat(string(rune('a'+i%26)), random.IntN(1<<random.IntN(18)))
			switch random.IntN(3) {
			case 0:
				got = append(got, a.Bytes([]byte(text)))
			case 1:
				got = append(got, a.Concat(text[:len(text)/2], text[len(text)/2:]))
			default:
				got = append(got, a.End(append(a.Begin(), text...)))
			}
			want = append(want, text)
		}
		if !slices.Equal(got, want) {
			t.Fatal("a string changed before Reset")
		}
		a.Reset()
	}
}

func TestWarmArenaDoesNotAllocate(t *testing.T) {
	var a Arena
	long := strings.Repeat("x", 5000)
	request := func() {
		a.Clone(long)
		a.End(append(a.Begin(), long...))
		a.Int(-12345)
		a.Reset()
	}
	for range 5 {
		request()
	}
	if allocs := testing.AllocsPerRun(1, request); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}
