"""The constraints on one mesh: their limits, their values, their derivatives and their errors."""
