# Every target makes its own environment. Another Python: make test PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test lint docs notebooks browser dist

demo: $(VENV)/.base
	$(BIN)/spacemap demo

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.doc
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build/html

notebooks: $(VENV)/.doc
	ls notebooks/*.ipynb | PATH="$(BIN):$$PATH" xargs -P 2 -n 1 jupyter execute

# Needs Chromium on the PATH (apt-get install chromium), or CHROMIUM=/its/path.
browser: $(VENV)/.browser
	PATH="$(BIN):$$PATH" python tests/browser/drive.py build/explore.png

dist: $(VENV)/.doc
	$(BIN)/python -m build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.doc $(VENV)/.browser: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
