"""`python -m canopywatch`."""

from canopywatch.cli import main

if __name__ == "__main__":
    main()
