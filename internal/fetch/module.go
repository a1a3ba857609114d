package fetch

// RecomputeLifetime implements txn.LifetimeHost.
func (f *fetch) RecomputeLifetime() { f.setLifetime() }
