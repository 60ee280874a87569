# Builds the packages, and keeps them as the run's artifacts. It publishes nothing.
name: Packages

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  package:
    strategy:
      matrix:
        machine: [ubuntu-latest, ubuntu-24.04-arm]
    runs-on: ${{ matrix.machine }}
    # The programs run wherever glibc is as new as the one that they were linked with.
    container: rust:1.95-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - run: scripts/package
      - uses: actions/upload-artifact@v4
        with:
          name: geofed-${{ runner.arch }}
          path: dist
