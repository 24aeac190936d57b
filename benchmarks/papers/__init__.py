"""The papers' experiments, through the public interface. Run `python -m benchmarks.papers --help`."""
