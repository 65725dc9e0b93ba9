"""The classes in which users state a problem. Each checks its arguments and picks an engine."""
