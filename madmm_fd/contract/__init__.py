"""The line between the engines and everything else.

`engine` is what the solver and the walk ask of an engine, and `subproblem` what the methods ask.
`iterate` and `distance` are the data that cross the line.
"""
