package refill

import (
	"bytes"
	"encoding/gob"
	"slices"

	"cached/cache"
)

// A snapshot is a list of savedJob in package gob's encoding, which keeps URLs that are
// not UTF-8. Another release may read it, so fields are only ever added.
type savedJob struct {
	Progress Progress
	Hold     uint64
	Pages    []savedPage
}

type savedPage struct {
	Replay cache.Replay
	Hits   int64
}

// Snapshot returns what [Queue.Restore] needs, or nil if that has not changed since the last call.
func (q *Queue) Snapshot() []byte {
	q.mu.Lock()
	if !q.changed {
		q.mu.Unlock()
		return nil
	}
	q.changed = false
	pages := q.pages()
	var saved []savedJob
	index := make(map[*Job]int)
	for i, j := range slices.Concat(q.ended, q.activeJobs()) {
		saved, index[j] = append(saved, savedJob{Progress: j.Progress, Hold: j.hold}), i
	}
	q.mu.Unlock()

	for _, p := range pages {
		j := &saved[index[p.job]]
		j.Pages = append(j.Pages, savedPage{p.replay, p.hits})
	}
	var data bytes.Buffer
	_ = gob.NewEncoder(&data).Encode(saved) // These types always encode.
	return data.Bytes()
}

// Restore replaces the jobs by those of a snapshot. None may be between Begin and Start.
// A job goes on waiting for its hold only if isHeld says that that has yet to end.
func (q *Queue) Restore(snapshot []byte, isHeld func(hold uint64) bool) error {
	var saved []savedJob
	if err := gob.NewDecoder(bytes.NewReader(snapshot)).Decode(&saved); err != nil {
		return err
	}
	q.mu.Lock()
	q.contents = newContents()
	q.mu.Unlock()
	for _, s := range saved {
		j := q.Begin(s.Progress.Who, s.Progress.What)
		j.Progress = s.Progress
		j.Total -= int64(len(s.Pages)) // which Add counts again
		for _, p := range s.Pages {
			j.Add(p.Replay, p.Hits) // The limit may be lower than it was.
		}
		if isHeld(s.Hold) {
			j.hold = s.Hold
		}
		q.resume(j)
	}
	return nil
}

func (q *Queue) resume(j *Job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	j.Left = int64(len(j.waiting))
	if j.State == Stopped {
		q.end(j, Stopped)
	} else {
		q.enter(j)
	}
}
