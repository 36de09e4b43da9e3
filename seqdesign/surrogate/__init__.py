"""What stands in for the simulator where the measurements were made: its emulators, or the simulator itself."""
