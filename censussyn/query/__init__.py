"""The analyst's side: a release, its estimators and lazy results."""
