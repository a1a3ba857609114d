package server

import "cached/internal/wire/direct"

// SendsFiles implements proxy.FileSender. A chunk's size would have to be known before it is sent.
func (w *http1Writer) SendsFiles() bool {
	_, plain := w.conn.socket.(direct.FileWriter)
	return plain && w.conn.TLS == nil && !w.chunked
}

// SendFile implements proxy.FileSender.
func (w *http1Writer) SendFile(fd int, offset int64, length int) (int, error) {
	if w.err != nil {
		return 0, w.err
	}
	return w.sent(w.conn.socket.(direct.FileWriter).TryWriteFile(w.buf, fd, offset, length))
}

// SendMapped implements proxy.FileSender.
func (w *http1Writer) SendMapped(p []byte) (int, error) {
	if w.err != nil {
		return 0, w.err
	}
	return w.sent(w.conn.socket.(direct.FileWriter).TryWriteMapped(w.buf, p))
}

// sent follows a write of some of the buffer, and then n bytes of the body.
func (w *http1Writer) sent(fromBuffer, n int, err error) (int, error) {
	w.waited = true // The disk may have taken its time.
	w.buf = w.buf[:copy(w.buf, w.buf[fromBuffer:])]
	w.request.Sent.Body += int64(n)
	if err != nil {
		return n, w.fail(err)
	}
	return n, nil
}
