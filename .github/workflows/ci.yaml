name: ci

on:
  pull_request:
  push:
    branches: [main]
    tags: ["v*"]

permissions:
  contents: read

jobs:
  check:
    strategy:
      fail-fast: false
      matrix:
        include:
          # The real node needs root, and its pods reach Services through a bridge.
          - name: test
            command: sudo modprobe br_netfilter && sudo --preserve-env env "PATH=$PATH" "HOME=$HOME" .ci/run
          # GitHub's Ubuntu image has docker and kind.
          - name: kind
            command: sudo apt-get update && sudo apt-get install -y socat && scripts/e2e-kind
    name: ${{ matrix.name }}
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
        # The test of an upgrade builds the last release.
        with: {fetch-depth: 0}
      - run: git config --global --add safe.directory "$PWD"
      - uses: actions/setup-go@v5
        with: {go-version-file: tools/go.mod, cache: false}
      - uses: mamba-org/setup-micromamba@v2
      - run: rustup default 1.95.0
      # The image comes with little free disk, and the builds take over 15 GB.
      - run: sudo rm -rf /usr/local/lib/android /usr/share/dotnet /usr/local/.ghcup
      - uses: actions/cache@v4
        with:
          path: ~/.cache/akash-port-operator
          key: tools-${{ matrix.name }}-${{ hashFiles('tools/go.mod', 'tools/build') }}
      - run: ${{ matrix.command }}
      - uses: actions/upload-artifact@v4
        if: failure() && matrix.name == 'kind'
        with: {name: kind-logs, path: target/kind-logs}

  # No release waits for it: a new advisory can fail it on any day.
  advisories:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
      - run: rustup default 1.95.0
      - run: '"$(tools/build cargo-deny)" --locked check advisories'

  cli:
    if: startsWith(github.ref, 'refs/tags/v')
    # Only amd64 on Linux has ever been built. A release goes out without any other that fails.
    continue-on-error: ${{ matrix.platform != 'linux-amd64' }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - {platform: linux-amd64, runner: ubuntu-24.04}
          - {platform: linux-arm64, runner: ubuntu-24.04-arm}
          - {platform: darwin-amd64, runner: macos-15-intel}
          - {platform: darwin-arm64, runner: macos-15}
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup default 1.95.0
      # In an older Ubuntu, so that the program runs with an older glibc too.
      - if: runner.os == 'Linux'
        run: |
          docker run --rm --volume "$PWD:/src" --workdir /src --volume "$(rustc --print sysroot):/rust:ro" \
            --env PATH=/rust/bin:/usr/bin:/bin buildpack-deps:jammy cargo build --locked --release --bin akash-ports
      - if: runner.os != 'Linux'
        run: cargo build --locked --release --bin akash-ports
      - run: |
          test "$(target/release/akash-ports --version)" = "akash-ports ${GITHUB_REF_NAME#v}"
          tar -czf "akash-ports-${{ matrix.platform }}.tar.gz" LICENSE -C target/release akash-ports
      - uses: actions/upload-artifact@v4
        with: {name: "cli-${{ matrix.platform }}", path: "*.tar.gz"}

  image:
    needs: [check, cli]
    continue-on-error: ${{ matrix.arch != 'amd64' }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    permissions:
      contents: read
      packages: write
    env:
      TOKEN: ${{ secrets.GITHUB_TOKEN }}
    steps:
      - uses: actions/checkout@v4
      - run: |
          image=ghcr.io/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}-${{ matrix.arch }}
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker build --tag "$image" \
            --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
          docker push "$image"

  publish:
    needs: image
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ secrets.GITHUB_TOKEN }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: {pattern: cli-*, path: dist, merge-multiple: true}
      - name: Join the images under one tag, and push a chart that names it
        run: |
          version=${GITHUB_REF_NAME#v}
          image=ghcr.io/${GITHUB_REPOSITORY,,}
          chart=charts/akash-port-operator
          grep -qx "appVersion: $version" $chart/Chart.yaml

          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          built=("$image:$version-amd64")
          if docker manifest inspect "$image:$version-arm64" >/dev/null; then built+=("$image:$version-arm64"); fi
          docker buildx imagetools create --tag "$image:$version" "${built[@]}"

          sed -i "s|^  repository: .*|  repository: $image|" $chart/values.yaml
          cp LICENSE $chart
          helm package $chart
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm push akash-port-operator-*.tgz "oci://$image/charts"
      - name: Publish the CLI, with checksums
        working-directory: dist
        run: |
          sha256sum -- *.tar.gz >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes -- *.tar.gz SHA256SUMS
