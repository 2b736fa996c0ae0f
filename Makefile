# Every target sets up what it needs. Without uv on the PATH, it is installed into .uv/.
PYTHON ?= python3
UV := $(shell command -v uv || echo .uv/bin/uv)

.PHONY: run dashboard test test-slow lint docs bench uv

run: $(UV)
	$(UV) run dermarket run $(ARGS)

dashboard: $(UV)
	$(UV) run dermarket dashboard $(ARGS)

test: $(UV)
	$(UV) run --all-extras pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

# The dashboard in a browser, the studies, release 1's manual, and every combination of settings.
test-slow: $(UV)
	$(UV) run --all-extras pytest -n 2 --dist worksteal -m slow $(ARGS)

lint: $(UV)
	$(UV) run --all-extras ruff check .
	$(UV) run --all-extras ruff format --check .
	$(UV) run --all-extras mypy
	$(UV) run --all-extras lint-imports --no-logo

# The manual as a site that needs no network: open build/manual/index.html.
docs: $(UV)
	$(UV) run --all-extras --group docs mkdocs build $(ARGS)

# One benchmark from tests/benchmarks/, for example `make bench NAME=open_market`.
NAME ?= open_market
bench: $(UV)
	UV=$(UV) $(UV) run --all-extras python tests/benchmarks/$(NAME).py $(ARGS)

uv: $(UV)
	@echo $(UV)

.uv/bin/uv:
	$(PYTHON) -m venv .uv
	.uv/bin/python -m pip install --quiet uv
