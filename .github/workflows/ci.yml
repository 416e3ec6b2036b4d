name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.parts }}, Node ${{ matrix.node }}
    runs-on: ubuntu-latest
    timeout-minutes: 20
    strategy:
      fail-fast: false
      matrix:
        node: [20, 22, 24]
        parts: [behaviour, servers, installed, simulation]
        # These do not depend on the version of Node, so they run on the oldest alone.
        include:
          - node: 20
            parts: package lint
    # The tests install Debian's Redis, PostgreSQL, memcached, Varnish, nginx, Prometheus and Chromium.
    container: node:${{ matrix.node }}-bookworm
    steps:
      - uses: actions/checkout@v4
        with:
          # One test builds the earlier releases.
          fetch-depth: 0
      # Redis 8, Valkey, PostgreSQL 18 and MongoDB come from conda-forge.
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      # The checkout belongs to another user than the container's.
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run ${{ matrix.parts }}
