"""`python -m coconut_lsm` is the `coconut-lsm` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
