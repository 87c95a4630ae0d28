"""The experiments of the Coconut papers, at a small scale: see docs/benchmarks/paper.md."""
