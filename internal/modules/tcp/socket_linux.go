package tcp

import (
	"fmt"

	"golang.org/x/sys/unix"
)

func setCongestion(fd int, name string) error {
	if err := unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, name); err != nil {
		return fmt.Errorf("the kernel does not offer %q: %w", name, err)
	}
	return nil
}

func setPacingRate(fd, bytesPerSecond int) error {
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MAX_PACING_RATE, bytesPerSecond)
}

func readInfo(fd int) (info, error) {
	i, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return info{}, err
	}
	return info{
		sendMSS: i.Snd_mss, receiveMSS: i.Rcv_mss, lost: i.Lost, retransmitted: i.Retrans,
		pathMTU: i.Pmtu, rtt: i.Rtt, rttVariance: i.Rttvar, window: i.Snd_cwnd, advertisedMSS: i.Advmss, reordering: i.Reordering,
	}, nil
}
