"""The method for any PDE that can be solved. `steps` has the iteration."""
