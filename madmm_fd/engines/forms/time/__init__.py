"""The forms engine over time. Its arrays hold one step after another, and a solve is a sweep."""
