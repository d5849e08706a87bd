"""The published experiments, and what fills their tables in the manual: `make results`."""
