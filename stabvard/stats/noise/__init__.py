"""Power-law noise and periodic disturbances: their theory, fitting and simulation."""
