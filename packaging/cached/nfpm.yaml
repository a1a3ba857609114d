# tools/dist sets the variables, and runs nfpm from the root of the source.
name: cached
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: web
priority: optional
maintainer: ${MAINTAINER}
description: |
  caching HTTP proxy, compatible with Varnish
  It takes the VCL, the command line and the admin commands of Varnish, and
  makes invalidation exact and cheap. It needs no C compiler, and can be
  installed beside Varnish.
  .
  The service is not started or enabled by installing it.
depends: [adduser]
recommends: [ca-certificates]
suggests: [cached-varnish-names, logrotate]
umask: 0o022
scripts:
  postinstall: packaging/cached/postinst
  preremove: packaging/cached/prerm
  postremove: packaging/cached/postrm
contents:
  - {src: "${STAGE}", dst: /usr, type: tree, expand: true}
  - {src: packaging/cached/cached.service, dst: /lib/systemd/system/cached.service, file_info: {mode: 0o644}}
  - {src: packaging/cached/reload, dst: /usr/share/cached/reload, file_info: {mode: 0o755}}
  - {src: packaging/cached/upgrade, dst: /usr/share/cached/upgrade, file_info: {mode: 0o755}}
  - {src: packaging/cached/default-instance, dst: /usr/share/cached/default-instance, file_info: {mode: 0o755}}
  - {src: packaging/cached/lintian-overrides, dst: /usr/share/lintian/overrides/cached, file_info: {mode: 0o644}}
  - {src: packaging/cached/default.vcl, dst: /etc/cached/default.vcl, type: config, file_info: {mode: 0o644}}
  - {src: packaging/cached/options, dst: /etc/default/cached, type: config, file_info: {mode: 0o644}}
  - {src: packaging/cached/logrotate, dst: /etc/logrotate.d/cached, type: config, file_info: {mode: 0o644}}
