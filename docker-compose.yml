# An owner and its host on one machine: `docker compose up`. docs/deploying.md has the rest.

x-keyroll: &keyroll
  build:
    context: .
    dockerfile: deploy/Dockerfile
    args:
      RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}
      RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}
      PROFILE: ${KEYROLL_PROFILE:-release}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: &logging
    driver: json-file
    options: { max-size: 10m, max-file: "5" }

x-health: &health
  interval: 5s
  timeout: 10s
  retries: 3
  start_period: 60s

services:
  # The only container that sees both sides or the kit. It has no network, and ends at once.
  init:
    <<: *keyroll
    entrypoint: [keyroll-first-start]
    network_mode: none
    environment:
      KEYROLL_DIR: /data/owner
      KEYROLL_HOST_URL: host:7701
      KEYROLL_PASSPHRASE_FILE: /data/passphrase/passphrase
      KEYROLL_API_NAMES: ${KEYROLL_API_NAMES:-owner}
      KEYROLL_SCHEME:
    volumes:
      - owner:/data/owner
      - host:/data/host
      - passphrase:/data/passphrase
      - kit:/data/kit

  host:
    <<: *keyroll
    command: [host, serve]
    restart: unless-stopped
    depends_on:
      init: { condition: service_completed_successfully }
    environment:
      KEYROLL_HOST_DIR: /data/host
      KEYROLL_HOST_LISTEN: 0.0.0.0:7701
      KEYROLL_HOST_METRICS_LISTEN: 0.0.0.0:9701
      KEYROLL_LOG_FORMAT:
      KEYROLL_SWEEP_RATE:
    volumes:
      - host:/data/host
    networks: [link]
    healthcheck:
      <<: *health
      test: [CMD, keyroll, health, "127.0.0.1:9701"]

  owner:
    <<: *keyroll
    command: [owner, serve]
    restart: unless-stopped
    depends_on:
      init: { condition: service_completed_successfully }
    environment:
      KEYROLL_DIR: /data/owner
      KEYROLL_LISTEN: 0.0.0.0:7700
      KEYROLL_S3_LISTEN: 0.0.0.0:7702
      KEYROLL_S3_DOMAIN:
      KEYROLL_METRICS_LISTEN: 0.0.0.0:9700
      KEYROLL_PASSPHRASE_FILE: /data/passphrase/passphrase
      KEYROLL_ROTATE_EVERY: ${KEYROLL_ROTATE_EVERY:-30d}
      KEYROLL_API_NAMES: ${KEYROLL_API_NAMES:-owner}
      KEYROLL_LOG_FORMAT:
    volumes:
      - owner:/data/owner
      - passphrase:/data/passphrase:ro
    networks: [default, link]
    ports:
      - 127.0.0.1:${KEYROLL_PORT:-7700}:7700
      - 127.0.0.1:${KEYROLL_S3_PORT:-7702}:7702
    healthcheck:
      <<: *health
      test: [CMD, keyroll, health, "127.0.0.1:9700"]

  # Only with `--profile monitoring`.
  prometheus:
    profiles: [monitoring]
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging: *logging
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    networks: [default, link]
    ports:
      - 127.0.0.1:${PROMETHEUS_PORT:-9090}:9090

networks:
  # The host's only network has no way out.
  link:
    internal: true

volumes:
  owner:
  host:
  passphrase:
  kit:
  prometheus:
