"""One scalar elliptic equation with degree-one elements, by stored cell matrices."""
