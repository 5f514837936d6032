"""`python -m canopywatch`."""

from canopywatch.cli import main

main()
