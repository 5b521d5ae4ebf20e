"""Benchmarks of odrl_torch. Run each from the repository root as ``python -m benchmarks.<name>``."""
