PYTHON ?= python3
VENV ?= .venv
DATA ?=
BIN := $(VENV)/bin
# Packages are installed without bytecode, so Python must keep what it compiles on first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint docs reference results

run: $(VENV)/.installed
	$(BIN)/jaxstress loso $(if $(DATA),"$(DATA)")

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

reference: $(VENV)/.installed
	$(BIN)/python -m reference

results: $(VENV)/.installed-dev
	$(BIN)/python -m experiments "$(or $(DATA),$(error Give the folder of studies as DATA=FOLDER))" $(TABLES)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -e .
	touch $@

$(VENV)/.installed-dev $(VENV)/.installed-docs: $(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -e ".[$*]"
	touch $@
