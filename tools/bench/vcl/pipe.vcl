sub vcl_recv {
	return (pipe);
}
