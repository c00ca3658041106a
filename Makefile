BIN := .venv/bin
READY := .venv/ready
OLDEST := .venv/oldest
OLD_PROTOBUF := .venv/old-protobuf
STACK ?= 2025.8
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test test-quick test-oldest test-bounds test-stack stack lint doc benchmark pictures

demo: $(READY)
	rm -rf demo
	$(BIN)/imagemm simulate -o demo/survey --size 240 --visits 8
	$(BIN)/imagemm ingest demo/repo demo/survey/visit-*.fits --grid demo/survey/truth.fits
	$(BIN)/pipetask run -b demo/repo -i imagemm/inputs -o imagemm/results \
		-p pipelines/native.yaml --register-dataset-types
	$(BIN)/imagemm compare demo/repo -o demo

test: $(READY) $(OLD_PROTOBUF)
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder
	$(MAKE) -j 2 --output-sync test-oldest test-bounds

test-quick: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

# Each of these compiles code of its own, which two workers would both do.
test-oldest: $(OLDEST)
	PYTHONPATH=$(CURDIR)/$(OLDEST) $(BIN)/pytest -m oldest

test-bounds: $(READY)
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -m bounds

# The pip environment serves the remote Butler, and is what the results with afw are compared with.
test-stack: stack $(OLDEST)
	OMP_NUM_THREADS=1 .ci/stack $(STACK) python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

stack:
	.ci/stack $(STACK)

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

doc: $(READY)
	$(BIN)/sphinx-build -W -q -b html doc doc/_build

benchmark: export IMAGEMM_MANUAL := $(CURDIR)/doc
benchmark: $(READY)
	$(BIN)/python -m benchmarks.hubble
	$(BIN)/python -m benchmarks.hubble --bands
	$(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.points
	$(BIN)/python -m benchmarks.errors
	$(BIN)/python -m benchmarks.bands
	$(BIN)/python -m benchmarks.bulge
	$(BIN)/python -m benchmarks.crowds
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.science_platform latency
	CPU_LIMIT=1 MEM_LIMIT=4294967296 $(BIN)/python -m benchmarks.science_platform deep
	.ci/stack $(STACK) python -m benchmarks.stack
	.ci/stack $(STACK) python -m benchmarks.stack.subtraction
	.ci/stack $(STACK) python -m benchmarks.stack.speed
	.ci/stack $(STACK) python -m benchmarks.stack.decam
	.ci/stack $(STACK) python -m benchmarks.supernovae
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[benchmark]'
	$(BIN)/python -m benchmarks.against_starred

pictures: $(READY)
	$(BIN)/python -m benchmarks.pictures

$(READY): pyproject.toml constraints.txt
	python="$$(.ci/find-python)" && "$$python" -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

$(OLDEST): constraints-oldest.txt
$(OLD_PROTOBUF): constraints-platform.txt
$(OLDEST) $(OLD_PROTOBUF): $(READY)
	rm -rf $@
	$(BIN)/python -m pip install --quiet --no-deps --target $@ --requirement $(filter %.txt,$^)
