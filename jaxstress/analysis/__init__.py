"""Studies and recordings described: their measures, tables, figures and pages."""
