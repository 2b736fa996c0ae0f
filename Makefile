# Every target sets up what it needs. Without uv on the PATH, it is installed into .uv/.
PYTHON ?= python3
UV := $(shell command -v uv || echo .uv/bin/uv)

.PHONY: run dashboard test lint bench uv

run: $(UV)
	$(UV) run dermarket run $(ARGS)

dashboard: $(UV)
	$(UV) run dermarket dashboard $(ARGS)

test: $(UV)
	$(UV) run --all-extras pytest -n 2 $(ARGS)

lint: $(UV)
	$(UV) run --all-extras ruff check .
	$(UV) run --all-extras ruff format --check .
	$(UV) run --all-extras mypy
	$(UV) run --all-extras lint-imports --no-logo

# One benchmark from tests/benchmarks/, for example `make bench NAME=open_market`.
NAME ?= open_market
bench: $(UV)
	UV=$(UV) $(UV) run --all-extras python tests/benchmarks/$(NAME).py $(ARGS)

uv: $(UV)
	@echo $(UV)

.uv/bin/uv:
	$(PYTHON) -m venv .uv
	.uv/bin/python -m pip install --quiet uv
