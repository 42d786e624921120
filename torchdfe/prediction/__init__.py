"""The predictor interface, the look-up tables and the neural predictor."""
