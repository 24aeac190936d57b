# Each target builds what it needs in .venv. Choose an interpreter with `make test PYTHON=python3.13`.

VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
VERSION := -c 'import sys; print(sys.version)'

# Only an interpreter that was asked for by name replaces an existing environment.
ifdef PYTHON
ifneq ($(shell $(PYTHON) $(VERSION)),$(shell $(BIN)/python $(VERSION) 2>/dev/null))
.PHONY: $(VENV)/pyvenv.cfg
endif
endif
PYTHON ?= python3

.PHONY: help demo test manual docs hosts lint bench
.NOTPARALLEL:

help:
	@echo "make demo    fit generated Parquet in three ways on a local cluster, beside the truth"
	@echo "make test    run the tests on all cores (PYTEST_ARGS='-k sizing' picks some)"
	@echo "make manual  run the code of the README, the docs and the notebooks"
	@echo "make docs    build the manual as a site, in build/site"
	@echo "make hosts   run a cluster in network namespaces, with faults (as root, with iproute2 and nftables)"
	@echo "make lint    check style, types and layers"
	@echo "make bench   run the benchmarks (BENCH_ARGS passes options)"

demo: $(VENV)/.has-package
	$(BIN)/daskketch demo

test: $(VENV)/.has-test $(VENV)/.has-crds
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m pytest --numprocesses auto $(PYTEST_ARGS)

manual: $(VENV)/.has-test
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m pytest --numprocesses auto -m manual tests/manual

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

hosts: $(VENV)/.has-test
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m pytest -m hosts tests/hosts $(PYTEST_ARGS)

# mypy reads the types of the test group's packages too, so its verdict must not depend on what ran before.
lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-test
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m benchmarks $(BENCH_ARGS)

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "daskketch needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.13" >&2; exit 1; }
	$(PYTHON) -m venv --clear $(VENV) || { rm -f $@; exit 1; }

# Dependency groups came with pip 25.1.
$(VENV)/.has-package: $(VENV)/pyvenv.cfg pyproject.toml
	$(INSTALL) 'pip>=25.1'
	$(INSTALL) --editable '.[s3,plot]'
	@touch $@

$(VENV)/.has-test $(VENV)/.has-lint $(VENV)/.has-docs: $(VENV)/.has-%: $(VENV)/.has-package
	$(INSTALL) --editable '.[s3,plot,delta,iceberg,sas]' --group $*
	@touch $@

# The tests want only the operator's schemas, so its thirty dependencies and its `dask` plug-in stay out.
$(VENV)/.has-crds: $(VENV)/.has-package
	$(INSTALL) --no-deps --upgrade --target $(VENV)/share/crds dask-kubernetes
	@touch $@
