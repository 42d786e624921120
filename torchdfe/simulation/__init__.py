"""Monte Carlo runs: stop rules, statistics, results, plots and TensorBoard."""
