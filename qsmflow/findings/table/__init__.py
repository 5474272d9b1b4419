"""Every finding, in one file for each subject. A new file is found by itself.

A code is a promise to those who filter on it, so it is never renamed or given another meaning.
"""
