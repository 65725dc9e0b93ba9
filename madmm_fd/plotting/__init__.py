"""Pictures of results and of tables."""
