name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-latest
    # The tests compare answers with those of PostgreSQL 15 and PostGIS 3.3, which Debian 12 has.
    container: rust:1.95-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          # The first release is built from the history.
          fetch-depth: 0
      # MySQL and Node.js come from conda-forge.
      - uses: mamba-org/setup-micromamba@v2
      - uses: actions/cache@v4
        with:
          path: |
            /usr/local/cargo/registry
            ~/.cache/geofed
          key: ci-${{ hashFiles('Cargo.lock', 'tests/python/requirements.txt') }}
          restore-keys: ci-
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run
