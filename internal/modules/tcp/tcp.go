// Package tcp is the VCL module that reads and tunes the client's TCP socket, on Linux. It has
// the interface of the module of that name in varnish-modules, and holds no state.
package tcp

import (
	"errors"
	"fmt"
	"math"

	"cached/vmod"
)

// Module declares tcp.
func Module() *vmod.Module {
	return &vmod.Module{Name: "tcp", Functions: []vmod.Function{
		vmod.Func1("congestion_algorithm", vmod.Int, vmod.Text.Param("algorithm"), congestionAlgorithm).Effect(),
		vmod.Proc0("dump_info", dumpInfo),
		vmod.Func0("get_estimated_rtt", vmod.Real, estimatedRTT),
		vmod.Proc1("set_socket_pace", vmod.Int.Param(""), setPace).Effect(),
	}}
}

// info is what the kernel knows of a connection. Times are in microseconds.
type info struct {
	sendMSS, receiveMSS, lost, retransmitted                     uint32
	pathMTU, rtt, rttVariance, window, advertisedMSS, reordering uint32
}

var errNoSocket = errors.New("there is no client on a TCP socket")

// onSocket runs use on the client's socket. It logs why that failed, if it did.
func onSocket(ctx vmod.Context, function string, use func(fd int) error) (ok bool) {
	err := errNoSocket
	if connection := ctx.Connection(); connection != nil {
		connection.Control(func(fd int) { err = use(fd) })
	}
	if err != nil {
		ctx.WriteLog(vmod.TagError, fmt.Sprintf("tcp.%s(): %v", function, err))
	}
	return err == nil
}

func congestionAlgorithm(ctx vmod.Context, name string) int64 {
	changed := onSocket(ctx, "congestion_algorithm", func(fd int) error { return setCongestion(fd, name) })
	if !changed {
		return -1
	}
	return 0
}

func clientInfo(ctx vmod.Context, function string) (i info, ok bool) {
	ok = onSocket(ctx, function, func(fd int) (err error) {
		i, err = readInfo(fd)
		return err
	})
	return i, ok
}

func dumpInfo(ctx vmod.Context) {
	if i, ok := clientInfo(ctx, "dump_info"); ok {
		ctx.WriteLog(vmod.TagLog, fmt.Sprintf("tcpi: snd_mss=%d rcv_mss=%d lost=%d retrans=%d", i.sendMSS, i.receiveMSS, i.lost, i.retransmitted))
		ctx.WriteLog(vmod.TagLog, fmt.Sprintf("tcpi2: pmtu=%d rtt=%d rttvar=%d snd_cwnd=%d advmss=%d reordering=%d",
			i.pathMTU, i.rtt, i.rttVariance, i.window, i.advertisedMSS, i.reordering))
	}
}

func estimatedRTT(ctx vmod.Context) float64 {
	i, _ := clientInfo(ctx, "get_estimated_rtt")
	return float64(i.rtt / 1000)
}

func setPace(ctx vmod.Context, kibPerSecond int64) {
	rate := -1 // The kernel reads this as no limit.
	if 0 < kibPerSecond && kibPerSecond <= math.MaxInt32>>10 {
		rate = int(kibPerSecond << 10)
	}
	changed := onSocket(ctx, "set_socket_pace", func(fd int) error { return setPacingRate(fd, rate) })
	if changed {
		ctx.WriteLog(vmod.TagLog, fmt.Sprintf("vmod-tcp: Socket paced to %d KB/s.", kibPerSecond))
	}
}
