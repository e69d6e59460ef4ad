"""`python -m twinveil_checksum.native` compiles the kernels in place, and says which are chosen."""

import argparse
import sys

from twinveil_checksum.native.choice import chosen, usable
from twinveil_checksum.native.compiling import LIBRARY, CompileError, compile_library


def main() -> None:
    argparse.ArgumentParser("python -m twinveil_checksum.native", description=__doc__).parse_args()
    try:
        compile_library(LIBRARY)
        print(chosen())
    except CompileError as error:
        sys.exit(f"cannot compile the native kernels: {error}")
    except ValueError as error:
        sys.exit(str(error))
    if problem := usable()[1]:
        sys.exit(problem)


if __name__ == "__main__":
    main()
