"""arrivals.py is POST and updates.py PATCH. maintenance.py drains and reloads, the latter by carry_over.py."""
