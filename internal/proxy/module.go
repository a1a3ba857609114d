package proxy

import "cached/cache"

// Upload implements txn.Uploader.
func (r *Request) Upload() (cached *cache.Object, present bool) {
	return r.upload.cached, r.upload.state != bodyAbsent
}
