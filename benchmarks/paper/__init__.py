"""The experiments of the Coconut papers, at a small scale. docs/paper.md discusses the results."""
