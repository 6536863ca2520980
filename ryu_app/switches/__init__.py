"""Realizations to rules as plain data, and keeping switches in step with them. No framework is imported here."""
