// Package containers holds the tests of the image, the Helm chart and the Compose file.
//
// They need no container engine. They lay out the files that the Dockerfile describes,
// and run programs with that tree as their root. A real API server takes the chart,
// and the tests do a kubelet's part with the objects that it returns.
//
// Containers listen on all addresses, so the tests move into a network namespace
// that has only loopback. That, and the mounts, need root on Linux.
package containers
