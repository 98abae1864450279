"""For `least_squares`: Gauss-Newton, with exact or secant Jacobians."""
