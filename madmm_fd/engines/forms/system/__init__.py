"""A chain of steps, which looks like one equation. A steady problem is a chain of one."""
