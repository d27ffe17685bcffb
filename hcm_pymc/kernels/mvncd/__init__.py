"""The multivariate normal rectangle probability (MVNCD) and its gradient."""
