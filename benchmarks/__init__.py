"""Speed measurements. Run each from the checkout's top folder: ``python -m benchmarks.NAME``."""
