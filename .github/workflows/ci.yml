name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    container:
      image: python:3.11-bookworm  # .ci/run installs Debian's packages; Ubuntu has Chromium only as a snap
      options: --init --shm-size 1g  # to reap the servers that tests stop, and for the browser
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
