"""The agency's side: ingest, plan, fit, draw and write."""
