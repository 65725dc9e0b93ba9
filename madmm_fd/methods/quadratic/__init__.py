"""Methods beside ADMM that minimise a quadratic within bounds."""
