"""The turbo loop, the decoder and channel estimation."""
