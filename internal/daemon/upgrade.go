package daemon

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"cached/cache"
	"cached/internal/admin"
	"cached/internal/base/fdpass"
	"cached/internal/base/wake"
	"cached/internal/engine"
	"cached/internal/handover"
	"cached/internal/invalidate"
	"cached/internal/listen"
)

// How long the new process may take over each step.
const (
	prepareTimeout = time.Minute      // compiling may wait for name servers
	serveTimeout   = 30 * time.Second // invalidations and admin commands wait meanwhile
	doneTimeout    = 10 * time.Second // after the last object
	// explainTimeout is for a process that takes no more objects to say that it goes on without them.
	explainTimeout = time.Second
)

// LifelineFile is the name under which Process.Lifeline is passed on.
const LifelineFile = "the lifeline"

// Process is what an upgrade needs to know of the daemon's process.
type Process struct {
	// Program is the file to run. Args starts with its name.
	Program string
	Args    []string
	// StandIn is the process that the service manager watches, and Lifeline the socket to it.
	// Both are zero if the manager can be told of each new process.
	StandIn  int
	Lifeline syscall.Conn
}

// An UpgradeRequest is an administrator who waits for the outcome of Upgrade.
type UpgradeRequest func(admin.Upgraded, error)

// UpgradeRequests yields the admin commands upgrade.
func (d *Daemon) UpgradeRequests() <-chan UpgradeRequest { return d.upgradeRequests }

func (d *Daemon) requestUpgrade() (admin.Upgraded, error) {
	type outcome struct {
		admin.Upgraded
		error
	}
	answer := make(chan outcome, 1)
	select {
	case d.upgradeRequests <- func(u admin.Upgraded, err error) { answer <- outcome{u, err} }:
	case <-time.After(time.Second):
		return admin.Upgraded{}, errors.New("the daemon is starting, stopping or being upgraded already")
	}
	o := <-answer
	return o.Upgraded, o.error
}

// Upgrade starts the program that is now on disk, and hands everything over to it. After an
// error, which has been logged, the daemon goes on as before. Otherwise only Linger and Close
// are left to call. Ending ctx gives up an upgrade whose process does not serve yet.
func (d *Daemon) Upgrade(ctx context.Context) (admin.Upgraded, error) {
	u := &upgrade{Daemon: d, began: time.Now(), settled: make(chan struct{})}
	defer close(u.settled)
	done, err := u.run(ctx)
	if err != nil {
		d.config.Logger.Error("upgrade failed; this process goes on", "error", err)
		return admin.Upgraded{}, err
	}
	result := admin.Upgraded{PID: u.next.PID(), Version: u.prepared.Version, Objects: done.Objects, Note: done.Problem, Took: time.Since(u.began)}
	d.config.Logger.Info("upgraded; this process finishes its requests", "new_pid", result.PID, "version", result.Version,
		"objects", result.Objects, "took", result.Took.Round(time.Millisecond))
	return result, nil
}

// An upgrade is one attempt, on the side of the old process.
type upgrade struct {
	*Daemon
	began    time.Time
	next     *handover.Successor
	prepared *handover.Prepared
	handOver *engine.HandOver // nil until the engine has yielded

	settled   chan struct{} // closed once the attempt is over
	takenBack bool
}

func (u *upgrade) run(ctx context.Context) (*handover.Done, error) {
	// The new process gets the VCLs and the parameters as they are now.
	u.shared.Settings.Freeze()
	done, err := u.handOverAll(ctx)
	if err != nil {
		u.takeBack()
		u.shared.Settings.Thaw()
		return nil, err
	}
	u.handOver.Commit()
	u.disown()
	u.successor = u.next
	return done, nil
}

func (u *upgrade) handOverAll(ctx context.Context) (*handover.Done, error) {
	if err := u.prepare(ctx); err != nil {
		return nil, err
	}
	if err := u.yield(); err != nil {
		return nil, err
	}
	if _, err := u.next.Await(ctx, serveTimeout); err != nil {
		return nil, err
	}
	u.redirect()
	var sendErr error
	timeout := doneTimeout
	if !u.prepared.Cold {
		sendErr = u.handOver.SendObjects()
	}
	if sendErr != nil {
		timeout = explainTimeout
	}
	step, err := u.next.Await(context.WithoutCancel(ctx), timeout)
	switch {
	case err == nil && step.Done == nil:
		err = errors.New("the new process is out of step")
	case err != nil && sendErr != nil && !wake.Closed(u.next.Gone()):
		err = fmt.Errorf("the new process takes no more objects: %w", sendErr)
	}
	return step.Done, err
}

func (u *upgrade) prepare(ctx context.Context) (err error) {
	var files fdpass.Files
	defer files.Close()
	switch {
	case u.config.Console != nil:
		return errors.New("a daemon with -d cannot hand over its console")
	case u.engines.Running() == nil:
		return fmt.Errorf("%w, so there is nothing to keep: restart the daemon", engine.ErrStopped)
	}
	offer := u.offer(&files)
	if err := files.Err(); err != nil {
		return err
	}
	process := u.config.Process
	u.next, err = handover.Start(process.Program, process.Args)
	if err != nil {
		return fmt.Errorf("cannot start the new process: %w", err)
	}
	u.config.Logger.Info("upgrading", "program", process.Program, "new_pid", u.next.PID())
	u.next.Offer(offer, &files)
	step, err := u.next.Await(ctx, prepareTimeout)
	u.prepared = step.Prepared
	if err == nil && u.prepared == nil {
		return errors.New("the new process is out of step")
	}
	return err
}

func (d *Daemon) offer(files *fdpass.Files) *handover.Offer {
	process := d.config.Process
	offer := &handover.Offer{
		Format: cache.TransferFormat, Program: process.Program, StandIn: process.StandIn,
		Params: d.config.Params.Changes(), VCLs: d.shared.VCLs.State(), Watched: d.watched.Load(),
		Jail: d.config.Jail.Share(files), Sockets: d.sockets.Share(files),
		Certificates: d.shared.Certificates.Share(), WorkDir: d.WorkDir(), ACMEDir: d.config.TLS.ACME.CacheDir, ClusterFiles: d.shared.Cluster.Contents,
	}
	d.shared.WorkDir.Share(files)
	d.engines.Share(files)
	for _, file := range d.pidFiles {
		file.Share(files)
		offer.PIDFiles = append(offer.PIDFiles, file.Path())
	}
	if process.Lifeline != nil {
		files.Add(LifelineFile, process.Lifeline)
	}
	return offer
}

func (u *upgrade) yield() error {
	objects, theirs, err := fdpass.Pair()
	if err != nil {
		return err
	}
	defer theirs.Close()
	u.admin.Pause()
	u.handOver, err = u.engines.Yield(objects, u.prepared.Cold)
	if u.handOver == nil {
		objects.Close()
	}
	if err == nil {
		_ = u.next.Send(handover.Message{Legacy: &u.handOver.Legacy}, theirs) // If that fails, the next step says why.
	}
	return err
}

func (u *upgrade) redirect() {
	u.admin.HandOver(u.passAdmin)
	u.handOver.Redirect(u.forward, func(socket syscall.Conn, from listen.Connection) error {
		return u.next.Send(handover.Message{Client: &from}, socket)
	})
}

// forward waits for the reply even if the client has left. Giving up would fail the commits of all the others.
func (u *upgrade) forward(_ context.Context, who string, op invalidate.Op) (cache.Count, error) {
	count, err := u.next.Invalidate(u.life, who, op)
	if errors.Is(err, handover.ErrGone) {
		<-u.settled
		if u.takenBack {
			err = invalidate.ErrTakenBack
		}
	}
	return count, err
}

func (u *upgrade) takeBack() {
	u.takenBack = true
	if u.next == nil {
		return
	}
	missed := u.next.Kill() || u.prepared != nil && u.prepared.Cold
	defer u.admin.Resume()
	if u.handOver == nil {
		return
	}
	err := u.shared.WorkDir.Announce(u.publicArgs())
	if missed {
		err = errors.Join(err, u.claimPIDFiles())
	}
	if err = errors.Join(err, u.handOver.TakeBack(missed)); err != nil {
		u.config.Logger.Error("cannot take everything back from the failed upgrade", "error", err)
	}
}

// claimPIDFiles puts this process's id in them, unless they are to name a stand-in.
func (d *Daemon) claimPIDFiles() error {
	if d.config.Process.StandIn != 0 {
		return nil
	}
	err := d.shared.WorkDir.ClaimPID()
	for _, file := range d.pidFiles {
		err = errors.Join(err, file.Claim())
	}
	return err
}

// disown lets go of what lives on in the successor, and that Close would remove or unlock.
func (d *Daemon) disown() {
	d.endInflow()
	d.sockets.Disown()
	d.shared.WorkDir.Disown()
	for _, file := range d.pidFiles {
		file.Disown()
	}
	d.config.Jail.Disown()
	if d.secret != nil {
		d.secret.generated = false
	}
}

// Linger follows Upgrade. It returns when the last client has left, and no earlier process of
// the daemon needs this one. It gives up when ctx ends or the successor stops, or after upgrade_linger.
func (d *Daemon) Linger(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, d.config.Params.Values().UpgradeLinger)
	defer cancel()
	d.services.Go(func() {
		select {
		case <-d.successor.Hurried():
			cancel()
		case <-ctx.Done():
		}
	})
	noInflow := make(chan struct{})
	d.services.Go(func() {
		d.inflow.Wait()
		close(noInflow)
	})
	select {
	case <-noInflow:
	case <-ctx.Done():
	}
	d.engines.AwaitDeserted(ctx)
}
