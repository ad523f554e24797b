"""The disclosure risk and the utility of a release, measured against the confidential census."""
