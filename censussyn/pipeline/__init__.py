"""The order of the stages, the output folder and its manifest."""
