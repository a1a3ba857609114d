package cli

import (
	"context"
	"io"
	"time"

	"cached/memory"
	"cached/proto"
)

const (
	// freeReply is the size up to which a reply is not charged, so that ping always works.
	freeReply = 4 << 10
	// chargeStep is how much more than it needs a charge takes, to ask less often.
	chargeStep = 64 << 10
	// scratchSize is charged for what a command with a long reply gathers before it writes.
	scratchSize = 1 << 20
)

// A charge is the memory that a network peer holds for one long request and its reply.
// A nil charge, which the console and scripts have, is never refused.
//
// Charges grow step by step, so several could each hold a part of the share and wait for
// the rest. To prevent that deadlock, one charge at a time may exceed the share, and
// that one never waits.
type charge struct {
	server *Server
	ctx    context.Context
	cut    func() // closes the connection

	budget    *memory.Budget
	held      memory.Reservation
	needed    int64
	overdrawn bool // it holds Server.overdraft
}

// grow waits until n more bytes are paid for, and cuts off stalled peers meanwhile.
func (c *charge) grow(n int) error {
	if c == nil {
		return nil
	}
	c.open()
	c.needed += int64(n)
	if c.needed <= c.held.Size() {
		return nil
	}
	want := c.needed + chargeStep
	for timeout := time.After(writeTimeout); !c.overdrawn; {
		if want <= c.budget.Share(memory.Replies) {
			if err := c.held.Grow(want - c.held.Size()); err == nil {
				return nil
			}
		}
		c.held.Resume() // It is not the peer that we wait for.
		c.budget.CutStalled(memory.Replies, want, memory.Patience)
		select {
		case c.server.overdraft <- struct{}{}:
			c.overdrawn = true
		case <-time.After(memory.Patience / 20):
		case <-timeout:
			return memory.ErrNoRoom
		case <-c.ctx.Done():
			return memory.ErrNoRoom
		}
	}
	c.held.Set(want)
	return nil
}

func (c *charge) open() {
	if c.budget == nil {
		c.budget = c.server.config.Memory()
		c.held = c.budget.Reservation(memory.Replies)
	}
}

// growRequest pays for n more bytes of a request, which exists as a line, as words and
// as what the command makes of them. Then it is the peer's turn to send.
func (c *charge) growRequest(n int) error {
	err := c.grow(3 * n)
	c.held.Stall(c.cut)
	return err
}

// send writes a reply, paying only for that meanwhile, and then releases everything.
func (c *charge) send(conn io.Writer, reply proto.Reply) error {
	defer c.release()
	return proto.WriteReply(c.sending(conn, len(reply.Body)), reply)
}

// sending pays for a reply of that size and nothing else, and returns where to write it.
func (c *charge) sending(conn io.Writer, size int) io.Writer {
	if size <= freeReply {
		c.release()
		return conn
	}
	c.open()
	c.held.Set(int64(size)*5/4 + chargeStep) // with its spare capacity and the write buffer
	return stallingWriter{conn, c}
}

func (c *charge) release() {
	c.held.Release()
	if c.overdrawn {
		<-c.server.overdraft
	}
	c.budget, c.needed, c.overdrawn = nil, 0, false
}

// A stallingWriter lets others cut off a peer that has stopped reading.
type stallingWriter struct {
	io.Writer
	charge *charge
}

func (w stallingWriter) Write(p []byte) (int, error) {
	w.charge.held.Stall(w.charge.cut)
	return w.Writer.Write(p)
}
