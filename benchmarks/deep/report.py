"""The same as ``python -m benchmarks.networks.report``."""

from benchmarks.networks.report import main

if __name__ == "__main__":
    main()
