"""What every layer may use: reductions, interrupts, types, and Firedrake's internals."""
