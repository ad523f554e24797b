"""The default model: classification and regression trees whose leaves hold donors."""
