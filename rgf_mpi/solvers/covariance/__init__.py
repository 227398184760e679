"""The covariance of an estimate, from central differences along conjugate axes of its error ellipsoid."""


def evaluations_to_reserve(dim: int, of_residuals: bool) -> int:
    """Enough for a noisy cost with correlated estimates. Only a hard case takes more."""
    return 25 + 2 * dim * (8 if of_residuals else dim + 12)
