"""Where to run the simulator: first designs, a file for each criterion, and the search over candidates."""
