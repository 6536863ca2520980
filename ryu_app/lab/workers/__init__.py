"""The functions that read or rewrite payloads. Each runs as a small process, so these modules import little."""
