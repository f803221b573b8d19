PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: install demo test lint bench

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[cluster,dev]"
	touch $@

demo: $(READY)
	$(BIN)/edp-gym compare --env FrozenLake-v1 --gamma 0.95 --seeds 1 --samples 50000 \
		--agent "evi(n=12, noise=stratified)" --agent "epi(n=30, q=30, noise=stratified)" \
		--agent q-learning --agent dqn --agent ppo

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/pytest --quiet --numprocesses 2
