"""The loop: its record of runs, what it derives from them after each batch, and when it stops."""
