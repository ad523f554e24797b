"""The four steps of Si and Reiter, one file each, and what they share."""
