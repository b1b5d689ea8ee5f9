PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: install demo test lint wheel-check docs api-docs

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/.development: .venv/.installed
	$(PIP) --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/afdm-train model=learned_cascade trainer.max_steps=600 output_dir=runs/demo/train
	$(BIN)/afdm-eval output_dir=runs/demo/eval \
		'receivers=[ideal,mmse,wl_mmse_rx,cascade,wl_mmse,runs/demo/train/best.ckpt,learned_unfolded]'
	@echo "Both runs in TensorBoard: $(BIN)/tensorboard --logdir runs/demo"

test: .venv/.development
	OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

wheel-check: .venv/.development
	$(BIN)/python -m build --outdir dist .
	scripts/check_install.sh "$$(ls -t "$$PWD"/dist/*.whl | head -n 1)"

docs api-docs: .venv/.development
	PATH="$$PWD/$(BIN):$$PATH" $(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env \
		--conf-dir docs --doctree-dir docs/_build/doctrees . docs/_build/html
	@echo "Open docs/_build/html/index.html"
