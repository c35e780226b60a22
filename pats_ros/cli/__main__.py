"""`python -m pats_ros.cli` is the `pats` command."""

from pats_ros.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
