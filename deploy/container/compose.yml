# slimwire on this host's interfaces, with its graphs at http://127.0.0.1:3000.
#
#   docker compose run --rm slimwire init --peer ADDRESS --prefixes PREFIX
#   docker compose up -d
name: slimwire

services:
  slimwire:
    image: slimwire
    build:
      context: ../..
      dockerfile: deploy/container/Containerfile
    restart: unless-stopped
    network_mode: host
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_RAW, BPF, PERFMON, IPC_LOCK]
    # It sets sysctls of its TUN device, and /proc/sys is otherwise read-only.
    security_opt: ["systempaths=unconfined"]
    devices: ["/dev/net/tun:/dev/net/tun"]
    volumes:
      - config:/etc/slimwire
      - state:/var/lib/slimwire

  # These two share the host's network too, so that all three can keep to loopback.
  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    network_mode: host
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    network_mode: host
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/usr/share/slimwire/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  config:
  state:
  prometheus:
  grafana:
