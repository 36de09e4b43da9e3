"""The emulator as the measurements see it: its mean and covariance where they were made, and their own noise."""
