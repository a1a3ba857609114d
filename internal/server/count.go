package server

// Clients returns how many clients are connected.
func (srv *Server) Clients() int64 { return srv.clients.Taken() }
