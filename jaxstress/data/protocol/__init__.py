"""A study's own design: the tables that say who did what, and when."""
