"""Run the command line as `python -m annggm`."""

from .cli import as_process

if __name__ == "__main__":
    raise SystemExit(as_process())
