"""From validated series to published results: plan, solve, publish."""
