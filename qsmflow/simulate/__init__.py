"""Small simulated scans, for the demo and the tests."""
