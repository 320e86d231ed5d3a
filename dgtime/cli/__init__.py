"""The command line: arguments, progress, tables and exit codes. Each command is a module."""
