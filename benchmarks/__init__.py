"""Benchmarks, run from the checkout with ``python -m benchmarks.NAME``, and what the tests share with them."""
