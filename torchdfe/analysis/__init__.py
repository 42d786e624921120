"""EXIT charts, rates, prediction accuracy, benchmarks and the paper's experiments."""
