FROM rust:1.95-trixie AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin armgate && cp target/release/armgate /armgate

FROM debian:trixie-slim
# The CAs are for issuers and providers, and curl is for the health check.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 65532 -g 65532 -m 0700 /var/lib/armgate
COPY --from=build /armgate /usr/local/bin/armgate

# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
VOLUME /var/lib/armgate
EXPOSE 8443 9090

# Not /readyz: a restart cures neither a drain nor an issuer that is down.
ENV ARMGATE_HEALTH_URL=http://127.0.0.1:9090/healthz
HEALTHCHECK --interval=10s --timeout=3s --start-period=30s \
    CMD curl --fail --silent --show-error --noproxy '*' "$ARMGATE_HEALTH_URL" || exit 1

ENTRYPOINT ["armgate"]
CMD ["serve", "--config", "/etc/armgate/armgate.toml"]
