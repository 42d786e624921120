"""Settings into modules: links, codes, receivers and devices."""
