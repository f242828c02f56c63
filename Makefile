PYTHON ?= python3
VENV ?= .venv
# Where torch comes from, if not with the other packages. On Linux, the usual build brings gigabytes of CUDA.
# For the CPU build: make train TORCH_INDEX=https://download.pytorch.org/whl/cpu
TORCH_INDEX ?=
BIN := $(VENV)/bin

.PHONY: help install train test lint bench reproduce defaults

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / {printf "  make %-10s %s\n", $$1, $$2}' Makefile

install: $(VENV)/.installed ## Install into .venv: TORCH_INDEX=url takes another build of torch

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(if $(TORCH_INDEX),$(BIN)/pip install -c constraints.txt --index-url "$(TORCH_INDEX)" torch)
	$(BIN)/pip install -c constraints.txt -e '.[dev]'
	touch $@

$(VENV)/.neural: $(VENV)/.installed
	$(BIN)/pip install -c constraints.txt -e '.[neural]'
	touch $@

$(VENV)/.peers: $(VENV)/.neural
	$(BIN)/pip install -c constraints.txt -e '.[peers]'
	touch $@

train: install ## Fit, then test: EXP=name DATA=path ARGS='--key=value' RUN_DIR=folder (resumes it)
	$(BIN)/nsp train $(if $(EXP),--config "$(EXP)") $(if $(DATA),--data.path="$(DATA)") $(if $(RUN_DIR),--run_dir="$(RUN_DIR)") $(ARGS)

test: $(VENV)/.neural ## Run the tests
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

bench: $(VENV)/.neural ## Measure speed and memory: DATA=folder of data sets, ARGS='--only filtering'
	$(BIN)/python -m benchmarks $(if $(DATA),--data="$(DATA)") $(ARGS)

STUDY = $(BIN)/python -m benchmarks.study $(if $(DATA),--data="$(DATA)") $(if $(RUN_DIR),--run_dir="$(RUN_DIR)")

reproduce: $(VENV)/.peers ## Run or resume the study, and rebuild its tables in docs/: DATA=folder of data sets, ARGS=--list
	$(STUDY) $(ARGS)

defaults: $(VENV)/.neural ## Run only the part of the study that measures the automatic model
	$(STUDY) --only automatic causes aftershocks $(ARGS)

# mypy does not read setuptools' package-dir, so it gets a tree of links shaped like the installed package.
lint: install ## Run ruff on all code and mypy on the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed/nsplightning
	ln -s "$(CURDIR)"/nsplightning/* $(foreach d,callbacks datamodules experiments,"$(CURDIR)/$(d)") build/typed/nsplightning
	ln -s "$(CURDIR)/benchmarks" build/typed
	cd build/typed && "$(abspath $(BIN))/mypy" --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p nsplightning -p benchmarks
