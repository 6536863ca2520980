"""Realizations to rules, groups and meters as plain data, and what the wire cannot carry. Nothing here does I/O."""
