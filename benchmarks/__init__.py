"""Benchmarks, run with ``python -m benchmarks.NAME``, and what the tests share with them."""
