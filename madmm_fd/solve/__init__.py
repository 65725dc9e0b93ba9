"""Options in, result out: the walk up the hierarchy, the decision to stop, and the monitors."""
