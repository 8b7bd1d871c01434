ARG BUILD_IMAGE=rust:1.95-trixie
# glibc, CA certificates and no shell.
ARG BASE_IMAGE=gcr.io/distroless/cc-debian13:nonroot

FROM $BUILD_IMAGE AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock README.md ./
COPY src src
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo install --locked --path . --root /out

FROM $BASE_IMAGE
LABEL org.opencontainers.image.title=akash-port-operator \
      org.opencontainers.image.licenses=Apache-2.0
COPY LICENSE /usr/share/doc/akash-port-operator/
COPY --from=build /out/bin/ /usr/local/bin/
USER 65532:65532
EXPOSE 8080 8443 9090
ENTRYPOINT ["/usr/local/bin/akash-port-operator"]
CMD ["run"]
