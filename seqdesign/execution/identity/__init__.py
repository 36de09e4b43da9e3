"""How a simulator's fingerprint is taken and compared. `execution/fingerprint.py` is the way in."""
