name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:
  schedule:
    - cron: "0 5 * * 1" # new releases of scanpy and anndata arrive without a commit of ours

permissions:
  contents: read

jobs:
  check:
    name: ${{ matrix.run }} (Python ${{ matrix.python }})
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", run: .ci/versions lowest }
          - { python: "3.11", run: make lint test }
          - { python: "3.12", run: make test } # the newest mudata, with the newest anndata that it supports
          - { python: "3.13", run: .ci/versions newest }
          - { python: "3.13", run: make demo notebooks docs dist }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: ${{ matrix.run }}

  prereleases:
    name: Pre-releases of scanpy, anndata and numba
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
          cache: pip
      - run: .ci/versions pre
