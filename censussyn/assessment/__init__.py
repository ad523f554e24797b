"""What a release gives away, and what it keeps."""
