// Package proof holds the tests that kill, pause and cut off real processes, and
// check what a cache serves afterwards.
//
// The origin numbers its responses, and each body follows from its page and its
// number. A ledger notes the origin's latest number when an invalidation is sent;
// once that is acknowledged, no request that starts later may get that version of
// its pages, or an older one. An invalidation without an answer promises nothing.
//
// A checker that refilled the cache would hide a revived object behind a new one,
// so the decisive checks are peeks: requests that get a hit or nothing.
//
// The programs are built without the race detector, which would leave time for few
// kills.
package proof
