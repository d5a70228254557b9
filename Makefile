PYTHON ?= python3

.PHONY: demo test lint benchmark study

demo: .venv-demo/ready
	.venv-demo/bin/dfield run examples/demo.toml output/demo.zarr --overwrite
	.venv-demo/bin/dfield plot output/demo.zarr -o output/demo.png

test: .venv-test/ready
	.venv-test/bin/pytest -n 2 --dist worksteal

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

benchmark: .venv-benchmark/ready
	.venv-benchmark/bin/python -m benchmarks

study: .venv-demo/ready
	mkdir -p output
	cd output && ../.venv-demo/bin/python ../examples/paper_study.py

.venv-demo/ready: EXTRAS = plot
.venv-test/ready: EXTRAS = test,lint
.venv-benchmark/ready: EXTRAS = benchmark

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@
