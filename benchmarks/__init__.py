"""Run each as ``python -m benchmarks.NAME``. They print the tables of docs/benchmarks.md."""
