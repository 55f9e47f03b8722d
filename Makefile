PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal
# One file or folder for each stage of the pipeline, and the random mixes.
QUICK := tests/test_mixes.py tests/release/test_programs.py tests/estimators/test_questions.py tests/backward/test_quadrature.py
RADIO_WORDS := recept|receiver|antenna|subband|interferer|shadow|modem|packet|sender|beam|mmse|\bsi?nr

.PHONY: run test test-slow test-quick test-slurm test-gpu lint bench

run: .venv/run.stamp
	$(BIN)/torchfade $(ARGS)

test: .venv/dev.stamp
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/dev.stamp
	$(PYTEST) -m slow $(ARGS)

test-quick: .venv/dev.stamp
	$(MAKE) test ARGS="$(QUICK) $(ARGS)"

test-slurm: .venv/dev.stamp
	tests/slurm/slurm-here $(BIN)/python -m pytest tests/slurm $(ARGS)

test-gpu: .venv/dev.stamp
	$(BIN)/python -c "import torchfade.support.devices as d; d.resolve_device('cuda')"
	$(BIN)/python -m pytest tests/support/test_devices.py -k cuda $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	@! grep -rniE --include='*.py' '$(RADIO_WORDS)' torchfade/methods || { echo 'methods/ sees only a score. Move this to the link.'; false; }

bench: .venv/bench.stamp
	$(BIN)/python -m benchmarks $(ARGS)

EXTRAS_run := traces
EXTRAS_dev := dev,traces,rain,sionna,joblib,slurm,optuna
EXTRAS_bench := bench,traces

.venv/%.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$(EXTRAS_$*)]'
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
