"""Traces, workloads, public networks and reports: the engine with no controller around it."""
