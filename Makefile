# .ci/python finds an interpreter that has DOLFINx, or sets one up in .venv, and runs it.
RUN = bash .ci/python
RANKS ?= 2

.PHONY: demo test test-slow test-debian lint benchmark

demo:
	$(RUN) demos --ranks $(RANKS) demos/poisson.py $(ARGS)

# The serial tests share two cores. Then marked ones run again on two ranks.
test:
	$(RUN) test -m pytest -n 2 -m "not slow" --ignore tests/test_ranks.py
	$(RUN) test -m pytest -m "not slow" tests/test_ranks.py

# Slow tests that run on two ranks do not also run on one.
test-slow:
	$(RUN) test -m pytest -n 2 -m "slow and not parallel" --ignore tests/test_ranks.py
	$(RUN) test -m pytest -m slow tests/test_ranks.py

# Debian 13's DOLFINx 0.9, with hypre. Needs root.
test-debian:
	bash .ci/debian13

lint:
	$(RUN) lint -m ruff check .
	$(RUN) lint -m ruff format --check .
	$(RUN) lint -m mypy

benchmark:
	$(RUN) demos -m benchmarks.energies.speed $(ARGS)
