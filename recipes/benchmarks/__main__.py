"""The benchmark's command line: ``python -m recipes.benchmarks --help``."""

from recipes.benchmarks.command import main

if __name__ == "__main__":
    main()
