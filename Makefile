PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python .ci/install -e
# Nothing is compiled to bytecode when it is installed, so Python must do that as it goes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint types bench clean

demo: .venv/.run
	$(BIN)/sketchcast demo

test: .venv/.test
	$(BIN)/pytest -q -n 3 --dist loadscope -m "not docker and not slow"

test-slow: .venv/.dev
	$(BIN)/pytest -q -n 3 --dist loadscope -m slow

bench: .venv/.bench
	$(BIN)/python -m compileall -q sketchcast node coordinator  # as an installed package is
	$(BIN)/python -m benchmarks

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: .venv/.dev
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	@echo 'Installing into .venv, once. This takes about a minute.' >&2
	$(INSTALL) .
	@touch $@

.venv/.test .venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/pip
	@echo 'Installing the $* tools into .venv, once. This takes about a minute.' >&2
	$(INSTALL) '.[$*]'
	@touch $@ .venv/.run $(if $(filter dev,$*),.venv/.test)

clean:
	rm -rf .venv build dist *.egg-info node/_sketchcast_node/*/*.so
