package txn

import (
	"strings"
	"testing"

	"cached/cache"
	"cached/internal/invalidate"
)

func TestPanicInAnInvalidationIsDamage(t *testing.T) {
	objects := cache.New(cache.Config{})
	defer objects.Close()
	var report string
	invalidator := &invalidate.Invalidator{Cache: objects, Publish: func(*cache.Invalidation) { panic("a bug") }}
	task := Task{Env: &Env{Invalidator: invalidator, OnDamage: func(text string) { report = text }}}
	_, err := task.Invalidate(invalidate.Op{Kind: invalidate.Ban, Text: "req.url == /"})
	if err == nil || !task.Failed() || !strings.Contains(report, "a bug") {
		t.Errorf("error %v, failed %t, report %q", err, task.Failed(), report)
	}
}
