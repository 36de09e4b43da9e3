"""How the simulator is called, and how what it returns is read. Nothing here imports torch."""
