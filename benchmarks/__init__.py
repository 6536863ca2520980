"""Speed, memory and benefit, each measured beside its baseline. ``python -m benchmarks`` runs them all."""
