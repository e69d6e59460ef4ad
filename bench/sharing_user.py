"""One process of the `sharing` experiment. It reads a job from each line, and answers when done."""

import json
import random
import sys

from twinveil.frontends.fsspec.filesystem import TwinveilFileSystem


def main() -> None:
    folder, name = sys.argv[1:]
    with TwinveilFileSystem(folder, passphrase="bench") as fs:
        print(flush=True)
        for line in sys.stdin:
            count, size_bytes = json.loads(line)
            for number in range(count):
                data = random.Random(number).randbytes(size_bytes)
                fs.pipe_file(path := f"/{name}/{number}", data)
                if fs.cat_file(path) != data:
                    raise RuntimeError("a file came back wrong")
            fs.rm(f"/{name}", recursive=True)
            print(flush=True)


if __name__ == "__main__":
    main()
