"""The command, on a campaign.toml. Only what fits an emulator imports torch, and only when it is called."""
