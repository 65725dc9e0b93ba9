"""From an iterate to a result: the last check, and the Functions that users get."""
