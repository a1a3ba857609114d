package daemon

import (
	"net"

	"cached/internal/api"
	"cached/internal/listen"
)

func (d *Daemon) serveAPI() {
	server := api.NewServer(api.Config{Admin: d.admin, Engines: d.engines, Logger: d.config.Logger, OnPanic: d.shared.ReportPanic})
	d.servePorts(listen.API, "serving the API", func(socket net.Listener) {
		if err := server.Serve(d.life, socket); err != nil {
			d.config.Logger.Error("the API's port failed", "error", err)
		}
	}, api.Protocol)
}
