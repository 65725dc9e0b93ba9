"""The models of the Hessian, and which mesh supplies them."""
