name: Tests

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # Mondays
  workflow_dispatch:

permissions:
  contents: read

env:
  OMP_NUM_THREADS: "1" # our matrices are small, so threads only contend
  PINNED: --no-deps -r requirements.txt -r requirements-no-deps.txt -e .

defaults:
  run:
    shell: bash

jobs:
  everything:
    name: All checks, Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.14"] # the oldest and the newest that we support
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - name: Install the pinned packages, and LibreOffice (the runner has Chrome already)
        run: |
          python -m venv .venv
          .venv/bin/python -m pip install $PINNED
          sudo apt-get update
          sudo apt-get install --yes --no-install-recommends libreoffice-calc
      - run: ./run_all.sh --test

  library:
    name: The library on ${{ matrix.system }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        system: [macos-latest, windows-latest]
    steps:
      - run: git config --global core.autocrlf false # stored files must keep their bytes
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
          cache: pip
      - run: python -m pip install $PINNED
      - run: python -m pytest -ra tests/core tests/optimiser tests/workbench

  newest-ray:
    name: The newest Ray
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
          cache: pip
      - run: python -m pip install $PINNED
      # A local start relies on private parts of Ray, which any release may move.
      - run: python -m pip install --upgrade ray
      - run: python -m pytest -ra tests/core

  fresh-seeds:
    name: The promises on fresh random studies
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 180
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
          cache: pip
      - run: python -m pip install $PINNED
      # The test sets its own seed, so --hypothesis-seed would change nothing. Each run has another id.
      - run: ALMAB_SEED=${{ github.run_id }} ALMAB_STUDIES=2000 python -m pytest tests/optimiser/study/test_promises.py
