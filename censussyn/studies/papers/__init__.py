"""The simulations of the papers, repeated with this package."""
