"""A study's figures. Each kind is drawn only if the plan sweeps what it shows. Internal."""
