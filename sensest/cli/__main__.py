"""Run the command as `python -m sensest.cli`."""

from ._main import main

if __name__ == "__main__":
    raise SystemExit(main())
