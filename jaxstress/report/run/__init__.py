"""The report of a run: its tables, its charts, its methods and its page."""
