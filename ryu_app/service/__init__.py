"""The running controller's core: one writer that decides, records, and only then tells switches and clients."""
