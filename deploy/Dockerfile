# Build from the top of the repository: docker build -f deploy/Dockerfile .
ARG RUST_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
ARG PROFILE=release
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --profile "$PROFILE" --root /out \
 && install -m 755 deploy/first-start /out/bin/keyroll-first-start

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/bin/ /usr/local/bin/
# For a bucket's TLS. The slim image has no authorities.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
# A new volume takes its owner and mode from the folder that it is mounted on.
RUN install -d -o 10001 -g 10001 -m 700 /data/owner /data/passphrase /data/kit \
    /data/host /data/host-2 /data/host-3
# Commands that read a stopped host or a backup need room on a disk, also when the root is read-only.
VOLUME /tmp
USER 10001:10001
ENTRYPOINT ["keyroll"]
CMD ["--help"]
