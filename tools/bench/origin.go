package main

import (
	"bufio"
	"bytes"
	"fmt"
	"net"
	"path"
	"strconv"
	"strings"
	"sync/atomic"
)

const (
	tagsPerObject = 20
	siteHost      = "shop.example"
	maxBody       = 1 << 20
)

// origin is the site behind every server. It is as cheap as can be, because it
// shares a core with the load generator. A URL is /KIND/SIZE/NUMBER, where the
// kind "plain" has few headers and the others have what ban patterns look at.
type origin struct {
	address net.Addr
	fetches atomic.Int64
}

var filler = bytes.Repeat([]byte("0123456789abcde\n"), maxBody/16)

func startOrigin() *origin {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	o := &origin{address: l.Addr()}
	go acceptAll(l, o.serve)
	return o
}

// fetchesOf returns how many requests the origin gets while do runs.
func (o *origin) fetchesOf(do func()) int {
	before := o.fetches.Load()
	do()
	return int(o.fetches.Load() - before)
}

func acceptAll(l net.Listener, serve func(net.Conn)) {
	for {
		conn := must(l.Accept())
		go func() {
			defer conn.Close()
			serve(conn)
		}()
	}
}

func (o *origin) serve(conn net.Conn) {
	in := bufio.NewReader(conn)
	var out []byte
	for {
		line, err := in.ReadString('\n')
		for field := []byte(line); err == nil && len(field) > len("\r\n"); {
			field, err = in.ReadSlice('\n')
		}
		words := strings.Fields(line)
		if err != nil || len(words) != 3 {
			return
		}
		o.fetches.Add(1)
		out = appendResponse(out[:0], words[1])
		_, err = conn.Write(out)
		for rest := sizeOf(words[1]) - maxBody; rest > 0 && err == nil; rest -= maxBody {
			_, err = conn.Write(filler[:min(rest, maxBody)])
		}
		if err != nil {
			return
		}
	}
}

func objectURL(kind string, size, number int) string {
	return fmt.Sprintf("/%s/%d/%d", kind, size, number)
}

func sizeOf(url string) int {
	size, _ := strconv.Atoi(path.Base(path.Dir(url)))
	return size
}

// appendResponse leaves out what the body has beyond maxBody.
func appendResponse(out []byte, url string) []byte {
	parts := strings.Split(url, "/")
	if len(parts) != 4 {
		return append(out, "HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n"...)
	}
	size := sizeOf(url)
	number, _ := strconv.Atoi(parts[3])
	out = fmt.Appendf(out, "HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nCache-Control: max-age=86400\r\n"+
		"Content-Length: %d\r\n", size)
	switch kind := parts[1]; kind {
	case "shop":
		out = appendTags(append(out, "X-Magento-Tags: "...), number, ',')
		out = fmt.Appendf(out, "\r\nX-Url: %s\r\nX-Host: %s\r\nX-Session: s%d\r\nX-Events: cart_save,login\r\n",
			url, siteHost, number%5000)
	case "film": // nginx serves ranges only if the origin does.
		out = append(out, "Accept-Ranges: bytes\r\n"...)
	case "xkey", "Other-Tags":
		out = append(appendTags(append(out, kind+": "...), number, ' '), "\r\n"...)
	}
	return append(append(out, "\r\n"...), filler[:min(size, maxBody)]...)
}

// appendTags gives an object a tag of its own, one that it shares with 999
// others, one shared with 99,999, and products drawn from 50,000.
func appendTags(out []byte, number int, separator byte) []byte {
	out = fmt.Appendf(out, "page_%d%ccat_c_%d%cstore_%d", number, separator, number/1000, separator, number/100_000)
	for i := range tagsPerObject - 3 {
		out = append(append(out, separator), "cat_p_"...)
		out = strconv.AppendInt(out, int64((number*7919+i*104_729)%50_000), 10)
	}
	return out
}

const bareCommand = "bare-server"

// serveBare answers every read with one fixed response: the least that a Go
// server can spend on a request.
func serveBare(address, url string) {
	response := appendResponse(nil, url)
	acceptAll(must(net.Listen("tcp", address)), func(conn net.Conn) {
		buf := make([]byte, 4096)
		for {
			if _, err := conn.Read(buf); err != nil {
				return
			}
			if _, err := conn.Write(response); err != nil {
				return
			}
		}
	})
}
