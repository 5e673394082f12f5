name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  make:
    name: make ${{ matrix.target }}
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { target: test, python: "3.11" }
          - { target: test-oldest, python: "3.11" }
          - { target: test-newest, python: "3.13" }
          - { target: site, python: "3.11" }
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      # This step fails if a file cannot be fetched. Only the tests of the extracts skip.
      - name: Fetch the reference data
        if: matrix.target != 'site'
        run: |
          sudo apt-get update
          sudo apt-get install -y --no-install-recommends r-cran-epi r-cran-popepi r-base-dev
          sudo Rscript -e 'install.packages(c("SCCS", "dlnm"))'
          make data
      - run: make ${{ matrix.target }}

  # Without make or R, so the tests that need the reference data skip.
  other-systems:
    name: tests on ${{ matrix.system }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        system: [windows-latest, macos-latest]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: python -m pip install -r requirements-dev.txt
      - run: python -m pip install --no-deps -e .
      - run: python -m pytest -q -n auto --maxprocesses 4
