"""Case files, tables and plots."""
