"""Holds incremental pipes to a run from scratch, over generated pipelines and histories."""
