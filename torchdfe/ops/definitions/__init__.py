"""Readable PyTorch definitions. They run on any device and define the right answer.

Points and trellis branches go on the first axis, so that reductions run across long rows.
"""
