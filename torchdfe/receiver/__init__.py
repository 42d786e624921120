"""The receiver: demapper, predictors, equalizers, decoder and the turbo loop."""
