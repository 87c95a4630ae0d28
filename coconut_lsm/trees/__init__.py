"""Private: the external sort, and the static Coconut-Tree and Coconut-Trie."""
