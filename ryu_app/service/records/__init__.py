"""The store's JSON: entries.py for requests and outages, settings.py for the rest, with probes.py."""
