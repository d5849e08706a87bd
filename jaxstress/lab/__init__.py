"""The labs of cache variants: what each remembers, what it costs, and how fast it steps."""
