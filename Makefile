PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := $(BIN)/pip install --quiet -c constraints.txt -e
PYTEST := $(BIN)/pytest -n 2 --dist worksteal

.PHONY: benchmark test test-all docs reference pictures install

benchmark: .venv/.installed
	$(BIN)/cislunar benchmark $(ARGS)

test: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(PYTEST) -m "not long" $(ARGS)

test-all: test
	$(PYTEST) -m long $(ARGS)

# The manual as a site. Any warning, such as a broken link, is an error.
docs: .venv/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning -d build/doctrees docs build/site
	@echo "Open build/site/index.html"

# The manual's pages and notebooks that are generated from the code.
reference: .venv/.installed-docs
	$(BIN)/python -m docs.tools.reference

pictures: .venv/.installed-docs
	$(BIN)/python -m docs.tools.pictures

install: .venv/.installed

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP_INSTALL) .
	touch $@

.venv/.installed-docs: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP_INSTALL) ".[docs]"
	touch $@ .venv/.installed

.venv/.installed-test: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP_INSTALL) ".[docs,test]"
	touch $@ .venv/.installed .venv/.installed-docs
