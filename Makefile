PYTHON ?= python3
SPHINX = sphinx-build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/docs/cache

.PHONY: demo test test-oldest lint docs benchmark study

demo: .venv-demo/ready
	.venv-demo/bin/dfield run examples/demo.toml output/demo.zarr --overwrite
	.venv-demo/bin/dfield plot output/demo.zarr -o output/demo.png

# Tests start many processes, and where Python may not write bytecode each would parse the source.
test: .venv-test/ready
	.venv-test/bin/python -m compileall -q dfield
	.venv-test/bin/pytest -n 2 --dist worksteal

# Needs the oldest Python that pyproject.toml allows, since old releases have no wheels for new ones.
# mypy reads the newest libraries, since the annotations of old ones are less exact.
test-oldest: .venv-oldest/ready .venv-test/ready
	.venv-oldest/bin/pytest -n 2 --dist worksteal
	.venv-oldest/bin/ruff check .
	.venv-oldest/bin/mypy --python-executable .venv-test/bin/python
	.venv-oldest/bin/$(SPHINX) --fresh-env docs build/docs/oldest

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

# Only a build from nothing gives every warning.
docs: .venv-test/ready
	rm -rf build/docs
	.venv-test/bin/$(SPHINX) docs build/docs/html
	@echo "The site is in build/docs/html: open index.html"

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

# The backend is installed first, because an isolated build would take its newest release.
# Without isolation geone, which comes as source, needs wheel.
.venv-oldest/ready: pyproject.toml scripts/oldest.py
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python scripts/oldest.py > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/pins.txt hatchling editables wheel
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/pins.txt --no-build-isolation \
		--editable ".[test,lint,benchmark]"
	touch $@
