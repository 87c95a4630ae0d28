"""Thin adapters over the library that each field reads its own format with."""
