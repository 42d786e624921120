"""The receiver of waveforms with probes between their data."""
