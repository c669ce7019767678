"""Runs the `despd` command as `python -m despd_stream`."""

from despd_stream.cli import main

main()
