"""Figures, quality measures and HTML pages."""
