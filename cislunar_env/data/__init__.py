"""Data that ships with the package. README.md has its credit, and how to rebuild it."""
