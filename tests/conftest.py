import os

os.environ["MPLBACKEND"] = "agg"
# PETSc reads pytest's own arguments as options, and would list them as unused.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"
