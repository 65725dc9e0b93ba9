"""What the posterior needs of a problem in forms."""
