"""The record: seeded runs of every kind of problem, kept as data."""
