"""The release specification, column types and the condition language."""
