"""The parametric models, and the linear algebra that they share with the trees."""
