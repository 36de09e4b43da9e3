"""What a campaign keeps on the disk: the journal of its runs, and caches."""
