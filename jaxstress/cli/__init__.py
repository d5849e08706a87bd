"""The command line. Each command is a class of options, which calls a workflow and prints."""
