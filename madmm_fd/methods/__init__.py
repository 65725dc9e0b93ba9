"""The optimiser. It knows a problem only through `madmm_fd.contract`.

admm/          the paper's iteration and its variants, one for each `control_type`
quadratic/     the other methods that minimise a quadratic within bounds
choosing.py    which of all those takes each step
outer/         for any other objective: steps toward the minimiser of a quadratic model
line_search.py how far any of them goes
"""
