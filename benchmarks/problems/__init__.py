"""Seeded problems, and their reference answers, for the tests and the benchmarks."""
