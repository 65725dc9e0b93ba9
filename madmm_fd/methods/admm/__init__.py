"""The three steps of ADMM are in `splitting`. Each `control_type` adds its own z-step."""
