# One image with both binaries. From the repository's root:
#   docker build -f deploy/Dockerfile -t geofed:0.2.0 .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --locked --release --workspace \
    && install -s target/release/geofed target/release/geofed-agent /usr/local/bin/

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /usr/local/bin/geofed /usr/local/bin/geofed-agent /usr/local/bin/
USER 65532:65532
EXPOSE 7432 7470 7471 7480 7490 9090
CMD ["geofed", "--help"]
