"""What a program printed or wrote, as the value of a run."""
