"""The durable record, behind the narrow interface in base.py."""
