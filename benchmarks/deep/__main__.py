"""The same as ``python -m benchmarks.networks``."""

from benchmarks.networks.__main__ import main

if __name__ == "__main__":
    main()
