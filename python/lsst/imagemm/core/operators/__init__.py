"""The forward model, its adjoint, and the loss that compares it with the frames."""
