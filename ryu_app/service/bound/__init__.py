"""certifier.py bounds the optimum for a snapshot.py, in the process of certifier_worker.py."""
