# .ci/python finds an interpreter that has DOLFINx, or sets one up in .venv, and runs it.
RUN = bash .ci/python
RANKS ?= 2
MARKS ?= not slow and not medium

# The tests that depend on how PETSc, MPI, the libraries for files and the compiler were built
BUILD = $(patsubst %,tests/test_%.py,adapt array_mesh bounds coupled dca default denoise effort \
  guards guest kernels manual mesh_formats meshes output pde solves spaces)
# Those of arrays, tables and searches, which do not depend on the version of DOLFINx
NO_DOLFINX = $(wildcard tests/test_denoise_*.py) $(patsubst %,tests/test_%.py,auto_price \
  challenges data_files failures goals inverse layout many_objects sample search_parts)

.PHONY: demo test test-slow test-build test-conda test-debian lint docs benchmark

demo:
	$(RUN) demos --ranks $(RANKS) demos/poisson.py $(ARGS)

# The serial tests share two cores. Then marked ones run again on two ranks.
test:
	$(RUN) test -m pytest -n 2 -m "$(MARKS)" $(addprefix --ignore=,tests/test_ranks.py $(IGNORE))
	$(RUN) test -m pytest -m "not slow" tests/test_ranks.py

# Slow tests that run on two ranks do not also run on one.
test-slow:
	$(RUN) test -m pytest -n 2 -m "(slow and not parallel) or (medium and not slow)" \
	  --ignore tests/test_ranks.py
	$(RUN) test -m pytest -m slow tests/test_ranks.py

test-build:
	$(RUN) test -m pytest -n 2 -m "not slow" $(BUILD)
	timeout 1200 $(RUN) test --ranks 2 -m pytest -q -p no:cacheprovider \
	  -m "(parallel or three_ranks) and not slow" $(BUILD)

# conda-forge's DOLFINx, with hypre and ParMETIS. Needs micromamba.
test-conda:
	bash .ci/conda make test-build

# Debian 13's DOLFINx 0.9, with hypre and Open MPI. Needs root. Its VTK needs an X server.
test-debian:
	bash .ci/debian13 xvfb-run -a make test MARKS="not slow" IGNORE="$(NO_DOLFINX)"

lint:
	$(RUN) lint -m ruff check .
	$(RUN) lint -m ruff format --check .
	$(RUN) lint -m mypy

docs:
	$(RUN) docs -m sphinx -q -W -c docs . build/docs

benchmark:
	$(RUN) demos -m benchmarks.energies.speed $(ARGS)
