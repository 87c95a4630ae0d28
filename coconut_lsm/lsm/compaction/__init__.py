"""Flushes and merges: when (`levels`), on which thread (`worker`), and how (`job`)."""
