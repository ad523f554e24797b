"""One reader for each input format, behind the protocol in `protocol`."""
