"""What is decided, or refused, before any model is fitted."""
