"""One iteration of each method, written against `madmm_fd.contract.subproblem`.

A new `control_type` is a file here and a line in `registry`.
"""
