# tools/dist sets the variables, and runs nfpm from the root of the source.
name: cached-varnish-names
arch: all
version: ${VERSION}
version_schema: none
section: web
priority: optional
maintainer: ${MAINTAINER}
description: |
  run cached and cacheadm as varnishd and varnishadm
  Scripts and units that call Varnish by name then run cached instead.
  .
  Varnish may stay installed, for varnishstat and varnishlog. Its own two
  programs are moved aside, and come back when this package is removed.
depends: ["cached (>= ${VERSION})"]
scripts:
  preinstall: packaging/varnish-names/preinst
  postremove: packaging/varnish-names/postrm
contents:
  - {src: ../bin/cached, dst: /usr/sbin/varnishd, type: symlink}
  - {src: cacheadm, dst: /usr/bin/varnishadm, type: symlink}
  - {src: cached.1.gz, dst: /usr/share/man/man1/varnishd.1.gz, type: symlink}
  - {src: cacheadm.1.gz, dst: /usr/share/man/man1/varnishadm.1.gz, type: symlink}
  - {src: "${STAGE}/share/doc/cached/changelog.gz", dst: /usr/share/doc/cached-varnish-names/changelog.gz, expand: true}
  - {src: LICENSE, dst: /usr/share/doc/cached-varnish-names/copyright, file_info: {mode: 0o644}}
