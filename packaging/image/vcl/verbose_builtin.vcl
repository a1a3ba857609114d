# VCL that began as the Varnish image's default includes a file of this name, which
# there repeats the built-in VCL with a log record for each decision. Here the built-in
# VCL runs as it is, and "cacheadm cache.explain" shows its decisions.
