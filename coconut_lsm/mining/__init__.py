"""Private: neighbours, motifs and discords. docs/design/mining.md gives the method."""
