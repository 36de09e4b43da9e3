"""Scripts that measure seqdesign. Run each from the root of the repository, as ``python -m experiments.NAME``."""
