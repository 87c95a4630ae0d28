"""Private: the static Coconut-Tree and Coconut-Trie, which are each one bulk-loaded run."""
