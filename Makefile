PYTHON ?= $(firstword $(foreach name,python3.12 python3.11 python3.10,\
	$(shell $(name) -c '' 2>/dev/null && echo $(name))) python3)
BIN := .venv/bin
COMPILE := $(BIN)/python -m compileall -q build/__editable__*
PACKAGES := $(shell find job operators rules -type d ! -name __pycache__)

.PHONY: demo test lint bench simulate soak clean

demo: .venv/installed
	$(BIN)/oncewatch demo

test: .venv/installed-dev
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

lint: .venv/installed-dev node_modules
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p oncewatch.rules -p oncewatch.operators -p oncewatch.job -p benchmarks
	npx eslint job
	$(BIN)/python .ci/lint_java.py

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

simulate: .venv/installed-dev
	$(BIN)/python -m tests.simulator $(ARGS)

soak: .venv/installed-dev
	$(BIN)/python -m tests.soak $(ARGS)

clean:
	rm -rf .venv node_modules build demo-results *.egg-info

node_modules: package-lock.json
	npm ci --silent
	@touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 10) <= sys.version_info < (3, 13))' || { \
		echo "oncewatch needs Python 3.10, 3.11 or 3.12, and $(PYTHON) is not one of them."; \
		echo "Install one, then run: make $(MAKECMDGOALS) PYTHON=/path/to/python3.12"; exit 2; }
	@$(PYTHON) -m venv .venv || { rm -rf .venv; \
		echo "On Debian or Ubuntu, install python3-venv first."; exit 2; }

# A strict editable install links each file, so it is repeated when a folder gains or loses one.
# Unlike any other install it compiles nothing, which PYTHONDONTWRITEBYTECODE leaves to every start.
.venv/installed: pyproject.toml $(PACKAGES) | $(BIN)/python
	@echo "Installing into .venv. The first time takes a few minutes."
	$(BIN)/pip install --quiet --editable . --config-settings editable_mode=strict
	@$(COMPILE)
	@touch $@

.venv/installed-dev: pyproject.toml $(PACKAGES) | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]' --config-settings editable_mode=strict
	@$(COMPILE)
	@touch $@ .venv/installed

.venv/installed-bench: .venv/installed-dev
	$(BIN)/pip install --quiet --editable '.[dev,bench]' --config-settings editable_mode=strict
	@$(COMPILE)
	@touch $@
