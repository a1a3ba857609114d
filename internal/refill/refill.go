// Package refill fetches again the pages that invalidations have removed, most popular first.
//
// A [Job] is the pages of one invalidation. It is filled before that applies, and started
// afterwards. The pages of all started jobs share one queue, and so one rate.
//
// A [Queue] is safe for concurrent use. It has one lock, under which it calls nothing.
package refill

import (
	"cmp"
	"container/heap"
	"context"
	"slices"
	"sync"
	"time"

	"cached/cache"
	"cached/internal/base/pace"
	"cached/internal/base/panics"
	"cached/internal/base/wake"
)

const (
	// KeptJobs is how many jobs stay listed after their end.
	KeptJobs = 100
	// What a job and a page take besides their texts.
	jobOverhead  = 256
	pageOverhead = 48
)

// Counts says what has become of pages. Its JSON form is shown and sent.
type Counts struct {
	// Total is the sum of the others.
	Total int64 `json:"total"`
	Left  int64 `json:"left"`
	// Fetched pages are back by the refill, and Visited ones by a visitor who came first.
	Fetched int64 `json:"fetched"`
	Visited int64 `json:"visited"`
	// Failed pages were asked for, and are not back.
	Failed int64 `json:"failed"`
	// Skipped pages were not asked for: they cannot be replayed, there was no room, or the job was stopped.
	Skipped int64 `json:"skipped"`
}

// Add adds other to c.
func (c *Counts) Add(other Counts) {
	*c = Counts{
		c.Total + other.Total, c.Left + other.Left, c.Fetched + other.Fetched,
		c.Visited + other.Visited, c.Failed + other.Failed, c.Skipped + other.Skipped,
	}
}

// State is where a job stands.
type State string

// The states.
const (
	Held    State = "held" // until the hold of its invalidation ends
	Running State = "running"
	Done    State = "done"
	Stopped State = "stopped"
)

// Progress describes a job.
type Progress struct {
	Time time.Time `json:"time"`
	// Who and What are the sender and the text of the invalidation.
	Who   string `json:"who"`
	What  string `json:"what"`
	State State  `json:"state"`
	Counts
	// Partial says that the search for the invalidation's matches ended early.
	Partial bool `json:"partial,omitempty"`
}

// A Job is the refill of one invalidation. Until it is started, it belongs to one goroutine.
type Job struct {
	queue *Queue
	Progress
	hold    uint64
	waiting []*page // until it is running
}

func (j *Job) size() int64 { return jobOverhead + int64(len(j.Who)+len(j.What)) }

type page struct {
	replay cache.Replay
	hits   int64
	job    *Job
}

func (p *page) size() int64 { return pageOverhead + p.replay.Size() }

func mostHitsFirst(a, b *page) int { return cmp.Compare(b.hits, a.hits) }

// pageHeap has the most popular page on top.
type pageHeap []*page

func (h pageHeap) Len() int           { return len(h) }
func (h pageHeap) Less(i, j int) bool { return h[i].hits > h[j].hits }
func (h pageHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *pageHeap) Push(p any)        { *h = append(*h, p.(*page)) }

func (h *pageHeap) Pop() any {
	last := len(*h) - 1
	p := (*h)[last]
	*h = slices.Delete(*h, last, last+1)
	return p
}

// Config is what a queue works with.
type Config struct {
	// Limit is the most memory that it takes.
	Limit int64
	// Rate returns how many fetches may start in a second.
	Rate func() float64
	// IsFresh reports whether the cache has a fresh answer to a request.
	IsFresh func(*cache.Replay) bool
	// Fetch returns once the cache has one, or will not get one.
	Fetch   func(*cache.Replay)
	OnPanic panics.Reporter
}

// Queue is the refills of one cache.
type Queue struct {
	config Config
	nudges chan struct{}

	mu sync.Mutex
	contents
	totals  Counts // of this run, but for Left
	changed bool   // since the last snapshot
}

// contents is what outlasts a run.
type contents struct {
	ready    pageHeap
	underWay map[*page]bool
	active   map[*Job]bool
	held     map[uint64][]*Job
	ended    []*Job // oldest first
	size     int64  // of the active jobs and their pages
}

func newContents() contents {
	return contents{underWay: make(map[*page]bool), active: make(map[*Job]bool), held: make(map[uint64][]*Job)}
}

// New returns an empty queue.
func New(config Config) *Queue {
	return &Queue{config: config, nudges: make(chan struct{}, 1), contents: newContents()}
}

// Begin returns a job without pages, which must be started.
func (q *Queue) Begin(who, what string) *Job {
	j := &Job{queue: q, Progress: Progress{Time: time.Now(), Who: who, What: what}}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.size += j.size()
	return j
}

// Skip counts an object that cannot be fetched again.
func (j *Job) Skip() { j.Total, j.Skipped = j.Total+1, j.Skipped+1 }

// Add adds a page, unless its request holds credentials. If the queue is full, the job gives up its least popular pages.
func (j *Job) Add(replay cache.Replay, hits int64) {
	if HoldsCredentials(&replay) {
		j.Skip()
		return
	}
	p := &page{replay, hits, j}
	j.waiting = append(j.waiting, p)
	j.Total++
	for excess := j.queue.charge(p.size()); excess > 0 && len(j.waiting) > 0; {
		slices.SortFunc(j.waiting, mostHitsFirst)
		kept := len(j.waiting) * 3 / 4 // so that sorting is rare
		var freed int64
		for _, dropped := range j.waiting[kept:] {
			freed += dropped.size()
			j.Skipped++
		}
		j.waiting = slices.Delete(j.waiting, kept, len(j.waiting))
		excess = j.queue.charge(-freed)
	}
}

// charge returns how far the queue is over its limit.
func (q *Queue) charge(size int64) (excess int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.size += size
	return q.size - q.config.Limit
}

// Start has the pages fetched, and returns how many they are. Unless hold is zero, they wait for [Queue.Release].
// The job may be nil.
func (j *Job) Start(hold uint64) (pages int64) {
	if j == nil {
		return 0
	}
	q := j.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	j.Left, j.hold = int64(len(j.waiting)), hold
	q.totals.Total += j.Total
	q.totals.Skipped += j.Skipped
	q.enter(j)
	return j.Left
}

// enter needs mu.
func (q *Queue) enter(j *Job) {
	q.active[j] = true
	switch {
	case j.Left == 0:
		q.end(j, Done)
	case j.hold != 0:
		j.State, q.held[j.hold], q.changed = Held, append(q.held[j.hold], j), true
	default:
		q.open(j)
	}
}

// open needs mu.
func (q *Queue) open(j *Job) {
	for _, p := range j.waiting {
		heap.Push(&q.ready, p)
	}
	j.State, j.waiting, j.hold, q.changed = Running, nil, 0, true
	q.Nudge()
}

// end needs mu.
func (q *Queue) end(j *Job, state State) {
	delete(q.active, j)
	j.State, q.size = state, q.size-j.size()
	if j.Total > 0 || j.Partial {
		q.ended, q.changed = append(q.ended, j), true
		q.ended = slices.Delete(q.ended, 0, max(len(q.ended)-KeptJobs, 0))
	}
}

// Release lets the jobs run that have waited for a hold. The queue may be nil.
func (q *Queue) Release(hold uint64) {
	if q == nil {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, j := range q.held[hold] {
		q.open(j)
	}
	delete(q.held, hold)
}

// Stop gives up every page that has yet to be fetched, and returns how many those were.
func (q *Queue) Stop() (pages int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, p := range q.pages() {
		q.size -= p.size()
	}
	for _, j := range q.activeJobs() {
		pages += j.Left
		j.Skipped, j.Left, j.waiting = j.Skipped+j.Left, 0, nil
		q.end(j, Stopped)
	}
	q.totals.Skipped += pages
	q.ready = nil
	clear(q.underWay)
	clear(q.held)
	return pages
}

// pages returns those of the active jobs. It needs mu.
func (q *Queue) pages() []*page {
	pages := slices.Clone(q.ready)
	for p := range q.underWay {
		pages = append(pages, p)
	}
	for j := range q.active {
		pages = append(pages, j.waiting...)
	}
	return pages
}

// activeJobs returns them oldest first. It needs mu.
func (q *Queue) activeJobs() []*Job {
	jobs := make([]*Job, 0, len(q.active))
	for j := range q.active {
		jobs = append(jobs, j)
	}
	slices.SortFunc(jobs, func(a, b *Job) int { return a.Time.Compare(b.Time) })
	return jobs
}

// Nudge has the queue read its rate again.
func (q *Queue) Nudge() { wake.Nudge(q.nudges) }

// Run fetches pages until ctx ends.
func (q *Queue) Run(ctx context.Context) {
	pace.Run(ctx, q.nudges, q.config.Rate, func() func() {
		for ctx.Err() == nil {
			p := q.take()
			if p == nil {
				break
			}
			if !q.config.IsFresh(&p.replay) {
				return func() { q.fetch(ctx, p) }
			}
			q.settle(p, Counts{Visited: 1})
		}
		return nil
	}, q.config.OnPanic)
}

func (q *Queue) take() *page {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.ready) == 0 {
		q.ready = nil
		return nil
	}
	p := heap.Pop(&q.ready).(*page)
	q.underWay[p] = true
	return p
}

func (q *Queue) fetch(ctx context.Context, p *page) {
	q.config.Fetch(&p.replay)
	switch {
	case q.config.IsFresh(&p.replay):
		q.settle(p, Counts{Fetched: 1})
	case ctx.Err() != nil: // The stop may have cut it short.
		q.putBack(p)
	default:
		q.settle(p, Counts{Failed: 1})
	}
}

func (q *Queue) putBack(p *page) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.underWay[p] {
		delete(q.underWay, p)
		heap.Push(&q.ready, p)
		q.Nudge()
	}
}

func (q *Queue) settle(p *page, outcome Counts) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.underWay[p] {
		return // Its job was stopped, or restored from a snapshot.
	}
	delete(q.underWay, p)
	q.totals.Add(outcome)
	p.job.Counts.Add(outcome)
	p.job.Left--
	q.size, q.changed = q.size-p.size(), true
	if p.job.Left == 0 {
		q.end(p.job, Done)
	}
}

// Jobs describes the jobs: first the active ones, and then those that have ended, each newest first.
func (q *Queue) Jobs() []Progress {
	q.mu.Lock()
	defer q.mu.Unlock()
	var list []Progress
	for _, j := range slices.Backward(slices.Concat(q.ended, q.activeJobs())) {
		list = append(list, j.Progress)
	}
	return list
}

// Stats returns the totals of this run with the pages that are left, and the memory that the queue takes.
func (q *Queue) Stats() (totals Counts, size int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	totals = q.totals
	for j := range q.active {
		totals.Left += j.Left
	}
	return totals, q.size
}
