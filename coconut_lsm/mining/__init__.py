"""Private: finds neighbours, motifs and discords. docs/design/mining.md explains the method."""
