PYTHON ?= python3
BIN := .venv/bin
ifeq ($(shell command -v uv),)
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check
else
INSTALL := uv pip install --python $(BIN)/python --compile-bytecode
endif
INSTALL += --quiet --constraint constraints.txt

.PHONY: install demo test test-wheel test-lowest test-markets lint faults soak bench study

install: .venv/installed-dev

demo: .venv/installed
	$(BIN)/despd demo

test: install
	scripts/install.sh
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

test-wheel: install
	scripts/install.sh kafka redis
	$(BIN)/pytest tests/install -k 'wheel and not real_quotes'

test-lowest: install
	scripts/install.sh kafka redis
	$(BIN)/pytest tests/install -k 'lowest and not real_quotes'

test-markets: install
	scripts/install.sh kafka redis
	$(BIN)/pytest tests/install -k 'real_quotes and not lowest'

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

faults: install
	scripts/install.sh kafka redis kcat openssl
	$(BIN)/pytest tests/faults --full -v

soak: install
	scripts/install.sh kafka redis
	$(BIN)/pytest tests/faults/test_soak.py --soak 200 -s

bench: install
	scripts/install.sh kafka redis
	$(BIN)/python -m benchmarks

study: install
	$(BIN)/python -m benchmarks.study

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	@$(BIN)/python -m compileall -q despd_stream
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	@$(BIN)/python -m compileall -q despd_stream
	@touch .venv/installed $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || \
		{ echo "Python 3.11 or later is needed: install it, then run 'make $(MAKECMDGOALS) PYTHON=python3.11'." >&2; exit 1; }
	@$(PYTHON) -m venv .venv || \
		{ echo "Python's venv module is missing: run 'sudo apt-get install python3-venv'." >&2; exit 1; }
