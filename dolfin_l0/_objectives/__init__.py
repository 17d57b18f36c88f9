"""Layer 5: objectives, each with a value, a gradient and a Hessian."""
