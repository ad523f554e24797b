"""The search for proxies: whatever in a release lets an intruder work out a replaced column's true values."""
