"""documents.py has states, the network and the status; listing.py adds reasons; effects.py sums up a drain."""
