"""`python -m redistrio`, which is the same as the `redistrio` command."""

from redistrio.cli import main

main()
