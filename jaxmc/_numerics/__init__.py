"""Special functions that vectorise, mergeable moments, and helpers for pytrees and XLA."""
