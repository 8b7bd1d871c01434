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
          - {name: test, command: .ci/run}
          # GitHub's Ubuntu image has docker and kind.
          - {name: kind, command: scripts/e2e-kind}
    name: ${{ matrix.name }}
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-go@v5
        with: {go-version-file: tools/go.mod, cache: false}
      - run: rustup default 1.95.0
      - uses: actions/cache@v4
        with:
          path: ~/.cache/akash-port-operator
          key: tools-${{ matrix.name }}-${{ hashFiles('tools/go.mod') }}
      - run: ${{ matrix.command }}

  publish:
    if: startsWith(github.ref, 'refs/tags/v')
    needs: check
    runs-on: ubuntu-24.04
    permissions:
      contents: read
      packages: write
    env:
      TOKEN: ${{ secrets.GITHUB_TOKEN }}
    steps:
      - uses: actions/checkout@v4
      - name: Push the image, and a chart that names it
        run: |
          version=${GITHUB_REF_NAME#v}
          image=ghcr.io/${GITHUB_REPOSITORY,,}
          chart=charts/akash-port-operator
          grep -qx "appVersion: $version" $chart/Chart.yaml

          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker build --tag "$image:$version" \
            --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
          docker push "$image:$version"

          sed -i "s|^  repository: .*|  repository: $image|" $chart/values.yaml
          helm package $chart
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          helm push akash-port-operator-*.tgz "oci://$image/charts"
