"""Single trajectories and roots, with their sensitivities and scales. They steer methods, and are never bounds."""
