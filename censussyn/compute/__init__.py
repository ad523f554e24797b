"""Task graphs, clusters and checkpoints. Nothing here knows any statistics."""
