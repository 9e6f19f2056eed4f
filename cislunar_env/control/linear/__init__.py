"""Linear control: the Riccati solvers, the forced motion, and sensitivities at perilune."""
