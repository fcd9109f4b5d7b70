"""`python -m dsse_lib` is the `dsse` command."""

from dsse_lib.cli import main

main()
