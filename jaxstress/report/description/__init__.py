"""The report of `describe`: its tables, its charts, its methods and its page."""
