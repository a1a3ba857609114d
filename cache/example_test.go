package cache_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"log"
	"maps"
	"time"

	"cached/ban"
	"cached/cache"
	"cached/memory"
)

// path is a request with no headers.
type path string

func (p path) URL() string                     { return string(p) }
func (path) Header(string, int) (string, bool) { return "", false }

func Example() {
	c := cache.New(cache.DefaultConfig())
	defer c.Close()
	store := c.AddStore("main", memory.New(64<<20))

	get := func(url path) error {
		query := cache.Query{Key: sha256.Sum256([]byte(url)), Request: url, Now: time.Now(), MaxGrace: -1, HashedURL: true}
		result, err := c.Lookup(context.Background(), &query)
		if err != nil {
			return err
		}
		defer result.Body.Close()
		fmt.Println(url, "hit:", result.Outcome == cache.Hit)
		if result.Fill == nil {
			return nil
		}
		defer result.Fill.Close()
		if _, err := result.Fill.Begin(&cache.Response{
			Status: 200, Header: maps.All(map[string]string{"Cache-Tags": "node:1"}), Length: -1,
			Lifetime: cache.Lifetime{Origin: time.Now(), TTL: time.Hour}, Store: store,
		}); err != nil {
			return err
		}
		if _, err := io.WriteString(result.Fill, "Hello"); err != nil {
			return err
		}
		return result.Fill.Finish(nil)
	}
	show := func(url path) {
		if err := get(url); err != nil {
			log.Print(err)
		}
	}

	show("/")
	show("/")
	if e, err := ban.ParseString("obj.http.Cache-Tags ~ node:"); err == nil {
		c.Apply(&cache.Invalidation{Scope: cache.ByBan, Expr: e, Time: time.Now()})
	}
	show("/")
	fmt.Println("purged:", c.Apply(&cache.Invalidation{Scope: cache.ByTags, Tags: []string{"node:1"}}).Removed())
	// Output:
	// / hit: false
	// / hit: true
	// / hit: false
	// purged: 1
}
