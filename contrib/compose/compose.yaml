# A shop behind cached:
#
#     SHOP_IMAGE=your/shop docker compose up --detach
#
# The shop listens on port 8080, tags its pages as examples/shop.vcl says, and sends its
# PURGE requests to cache:6091. Add its database and whatever else it needs.
name: shop

services:
  shop:
    image: ${SHOP_IMAGE:?name the image of your shop}
    restart: unless-stopped

  # It does not depend on the shop: it starts without it, and serves what it has meanwhile.
  cache:
    build: ../..
    restart: unless-stopped
    environment:
      # With 15% more, 24 MiB, the log and the connections, it must fit in mem_limit.
      VARNISH_SIZE: 256M
    mem_limit: 512m
    command:
      # These two are not published, so only the other services reach them.
      - --listen=purge=:6091
      - --metrics=:9131
      - --watch-vcl
    ports:
      # For a proxy with TLS on this machine. SHOP_ADDRESS=80 opens it to everyone.
      - ${SHOP_ADDRESS:-127.0.0.1:8080}:80
    volumes:
      # A mount of one file would go on showing the old text after an editor replaces it.
      - ./vcl:/etc/varnish:ro
      - ../../examples:/etc/cached/examples:ro
    # In memory, because the transaction log holds visitors' cookies.
    tmpfs:
      - /var/lib/varnish:mode=1777
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Requests under way get 30 s, which is shutdown_timeout.
    stop_grace_period: 40s
