package direct

// A FileWriter is a result of [Socket] that has the kernel copy from a file.
type FileWriter interface {
	// TryWriteFile writes head and then a part of a file, as far as the socket takes them
	// without waiting, and returns how much of each that was. It ignores the deadline.
	TryWriteFile(head []byte, fd int, offset int64, length int) (ofHead, ofFile int, err error)
	// TryWriteMapped is the same for a part that is mapped into memory.
	TryWriteMapped(head, mapped []byte) (ofHead, ofFile int, err error)
}
