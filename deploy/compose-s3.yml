# An owner and three hosts on one bucket: `deploy/compose-s3 up`. That script names the project and
# reads the top-level .env. It needs KEYROLL_STORE and the AWS_* variables. docs/buckets.md has the rest.

x-keyroll: &keyroll
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    args:
      RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}
      RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}
      PROFILE: ${KEYROLL_PROFILE:-release}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "5" }

x-health: &health
  interval: 5s
  timeout: 10s
  retries: 3
  start_period: 60s

# The file that AWS_CA_BUNDLE names, by an absolute path, is at that path in the container too.
x-ca-bundle: &ca-bundle
  type: bind
  source: ${AWS_CA_BUNDLE:-/dev/null}
  target: ${AWS_CA_BUNDLE:-/etc/keyroll-no-ca-bundle}
  read_only: true

x-host: &host
  <<: *keyroll
  command: [host, serve]
  restart: unless-stopped
  # The first host starts the store in the bucket.
  depends_on:
    host-1: { condition: service_healthy }
  environment:
    KEYROLL_STORE: ${KEYROLL_STORE:?set it to s3://BUCKET/PREFIX}
    KEYROLL_HOST_DIR: /data/host
    KEYROLL_HOST_LISTEN: 0.0.0.0:7701
    KEYROLL_HOST_METRICS_LISTEN: 0.0.0.0:9701
    KEYROLL_LOG_FORMAT:
    KEYROLL_SWEEP_RATE:
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_SESSION_TOKEN:
    AWS_REGION:
    AWS_ENDPOINT_URL:
    AWS_ALLOW_HTTP:
    AWS_TIMEOUT:
    AWS_CA_BUNDLE:
  networks: [link, bucket]
  healthcheck:
    <<: *health
    test: [CMD, keyroll, health, "127.0.0.1:9701"]

services:
  # The only container that sees both sides or the kit. It has no network, and ends at once.
  init:
    <<: *keyroll
    entrypoint: [keyroll-first-start, /data/host-2, /data/host-3]
    command: []
    network_mode: none
    environment:
      KEYROLL_DIR: /data/owner
      KEYROLL_HOST_URL: host-1:7701,host-2:7701,host-3:7701
      KEYROLL_PASSPHRASE_FILE: /data/passphrase/passphrase
      KEYROLL_API_NAMES: ${KEYROLL_API_NAMES:-owner}
      KEYROLL_SCHEME:
    volumes:
      - owner:/data/owner
      - host-1:/data/host
      - host-2:/data/host-2
      - host-3:/data/host-3
      - passphrase:/data/passphrase
      - kit:/data/kit

  host-1:
    <<: *host
    depends_on:
      init: { condition: service_completed_successfully }
    volumes: ["host-1:/data/host", *ca-bundle]

  host-2:
    <<: *host
    volumes: ["host-2:/data/host", *ca-bundle]

  host-3:
    <<: *host
    volumes: ["host-3:/data/host", *ca-bundle]

  # It has no credentials for the bucket.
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

networks:
  link:
    internal: true
  # The hosts' way out.
  bucket:

volumes:
  owner:
  host-1:
  host-2:
  host-3:
  passphrase:
  kit:
