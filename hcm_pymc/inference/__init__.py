"""The fitting methods. Each takes a graph and gives an `Estimate`."""
